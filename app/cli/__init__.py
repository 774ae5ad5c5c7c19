"""The command line. Each command is a thin program over the public API, in a module of its name.

`--help` imports every one of those modules, and must answer at once. So they import nothing heavy
at the top: `m2msched.NAME` loads at first use, and a command imports its view when it runs.
"""
