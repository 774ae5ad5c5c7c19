"""Messages, their codec, the nodes' state machines and the meter. No Ray, clock or I/O."""
