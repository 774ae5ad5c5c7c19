"""The packet simulator: every MA and the AS, event by event.

The solvers trust queueing formulas, which hold for Poisson traffic and priority orders. The
simulator assumes neither. It sends single packets over their MA's link and through the AS, so it
can check the formulas, compare other policies, and judge timers, storms, buffers and traces.

Start at `runs`, whose `measure` and `replay` are the two ways in. `judging` builds on the first, to
give verdicts that hold for one deployment. Packets flow, a chunk at a time, through these modules:

    traffic  →  network  →  tally  →  statistics

- `traffic` makes the arrivals. It merges the `sources`, along a `timetable` that says which
  stretches of time count. `probes` adds packets of classes that are too rare to be judged.
- `network` holds the nodes' queues as the records of `state`, and runs the compiled loop of
  `events` on them. The loop asks one of the `schedulers` what to serve, through `scheduler_calls`.
  `policies` says which scheduler runs, and with what ranks and weights.
- `tally` sums up the departures by batch, and `statistics` turns those sums into intervals.

`theory` and `time_scales` work out beforehand how long queues remember their past. That sets the
pauses of a timetable, and tells whether a run was long enough for its intervals to hold. `unseen`
tells whether it has met all that can cause delay, and `deployments` judges each draw of phases.

Throughout, times are in seconds and sizes in bytes. The MAs are nodes 0 to M − 1, and the AS,
called the server, is node M. A `kind` is the index of a class, since `class` is a keyword. A *site*
is a node at which packets enter: an MA, or the server where it stands alone.
"""
