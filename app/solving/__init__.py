"""Finding schedules: centrally with solve, or by the distributed protocol with run."""
