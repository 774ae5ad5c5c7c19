"""What the aggregators (MAs) and the application server (AS) say to each other, and why.

Every node here is a state machine: frames and the time go in, and frames and a deadline come out.
There is no Ray, clock or I/O, so the same nodes run in Ray actors, over MQTT, and in tests.

The AS leads. In each *turn* it sends one frame and waits for its children's replies. Stage 1
shares out the subcarriers, and stage 2 agrees on every node's schedule.

The paper's method, in the order to read it:

    server         The AS, and the course of a run from the hellos to the last round.
    stage1         Subcarrier allocation: Algorithm 2, and our auctions.
    stage2         The rounds of the distributed optimization, and when they stop.
    exchanges/     What is said in a round: α or γ, prices, sums, or a user's own.
    aggregator     The MA, and all that it knows.
    server_state   All that the AS knows, and how a stage plays a turn.
    methods        The choices among methods, and their defaults.

What carries it:

    messages       Every message and its fields.
    codec          Messages as msgpack frames, and the checks on what arrives.
    node           What all nodes share: sending, receiving and refusing frames.
    link           Stop and wait between a parent and its children: repeats, and giving up.
    meter          Counts of what was sent.

What we add to it:

    tree, relay    Relays that add up their children's answers, for large networks.
    tracking       An AS that stays up and follows changes in traffic and links.
    recall         A look-up table's plan as a message.

docs/reference/protocol.md specifies the wire format.
"""
