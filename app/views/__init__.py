"""What the terminal and the report both show of a result.

Each command has one function here that turns its result into a `View`: a headline, findings, tables
and warnings, all in plain text with a tone. `cli.terminal` prints a view with Rich, and
`reporting.page` sets the same view as HTML with Jinja. Neither has words of its own for a result,
so a column or a caveat that is added here reaches both.

    parts                 what a view is made of
    plan, simulation, comparison, sizing, sweep, study, tracking
                          the view of each kind of result
    assumptions, deadlines, findings, network, protocol, schedules
                          the sections that several of them share

A view decides nothing. Verdicts, their tones and the worst sites come from `results`, and stability
and the reach of the formulas from `core`.
"""
