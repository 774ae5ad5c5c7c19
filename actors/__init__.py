"""Where the nodes run, and the coordinator that takes them through the two stages."""
