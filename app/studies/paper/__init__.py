"""The whole paper again: its experiments, its figures and its claims.

`experiments` runs everything once. `charts` and `claims` only read what it found, and
`reproduction` is the `paper` command that calls the three.
"""
