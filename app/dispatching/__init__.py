"""One node's policy as a queue for real packets, in a gateway's own program."""
