"""What the commands return and log, how it is stored, and how old files are read."""
