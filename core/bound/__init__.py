"""A proven upper limit on late shares and mean latencies, for traffic of any timing.

The formulas need Poisson traffic, and the simulator cannot see what is rare. The bound needs
neither, and nothing in it is fitted. It is loose by design, so it can show that a class is met,
and never that it is missed. The argument has three steps, each in a module of its own:

- `flows`: how many bytes a class can bring in a window of time, as log E e^(θ·bytes).
- `node`: a packet is late at a node only if, over some stretch that ends with it, more bytes came
  than the node could serve. Chernoff's inequality bounds the chance of that for each stretch.
- `network`: a packet is late only if it is slow on its link or slow at the server. What a link
  hands the server is limited by its rate, and also by its backlog plus its arrivals.

`network.proven` is the way in.
"""
