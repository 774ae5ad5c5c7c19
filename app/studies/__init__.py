"""Commands that are made of many solves or runs, or that look into a finished one.

- `sweep` varies one of a scenario's `parameters` over the values of `ranges`. `sweep_points` works
  out each value, `workers` spreads that over the cores, and `journal` lets it be interrupted.
- `overhead` meters what each exchange of stage 2 costs on the air.
- `trace` draws a run's frames as a sequence diagram.
- `paper` repeats the paper's experiments, and judges its claims.
"""
