"""Commands that are made of many solves or runs, or that look into a finished one.

- `study` runs the protocol under every combination of some options. `study_runs` plays one run,
  `study_summary` sums up over the seeds, and `study_plots` lays out the figures.
- `overhead` meters what each exchange of stage 2 costs on the air, with the same `study_runs`.
- `sweep` varies one of a scenario's `parameters` over the values of `ranges`. `sweep_points` works
  out each value.
- `trace` draws a run's frames as a sequence diagram.
- `paper` repeats the paper's experiments, and judges its claims.

A study and a sweep are both made of independent jobs. A `workplace` gives those to `workers` on
this machine or to Ray tasks, `shipping` sends the user's code along, and a `journal` lets the work
be interrupted.
"""
