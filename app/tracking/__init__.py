"""Following a changing channel and changing traffic."""
