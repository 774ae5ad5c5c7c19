"""The AS and each MA as programs of their own, which talk through an MQTT broker.

The protocol's nodes assume that all start together and that every frame arrives. An *endpoint*
wraps one of them, and makes both true on a real network. It has no I/O either, so the tests run
whole networks of endpoints on a simulated clock.

In the order to read it:

    signals      What endpoints say to each other, around the protocol's frames.
    ledger       Why no two MAs are ever confirmed on the same subcarrier.
    delivery     How lost frames are found and sent again, and why no others are.
    server       The AS's endpoint.
    aggregator   An MA's endpoint.
    endpoint     What the two share, and the topics.
    terms        What all nodes' files must agree on.
    agreement    The two stages at an AS that knows its network only from the hellos.
    layout       Which subcarriers each MA gets, around those that absent MAs hold.
    state        The files of `--state`.
    results      What the programs return.
    programs     The loop that joins an endpoint to a broker and the real clock.
"""
