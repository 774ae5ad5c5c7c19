"""The MAs and the AS as actors, and the coordinator that takes them through the two stages.

`protocol/` decides what a node says. This package gives the nodes a place to run, and an emulated
network to talk over. Read it in this order:

    coordinator     builds the actors, starts stage 1 and stage 2, and collects the plan
    server          the AS's actor
    aggregator      the MAs' actor
    actor           what those two share, and what passes between them
    radio           the emulated links, and their clock
    channel         the loss, duplication, damage and delay of a bad network
    supervisor      brings back an actor that has died
    backend         where actors run: in this process, or (`ray_backend`) one process each on Ray
    kernel_loading  shortens a Ray actor's start
    log             which frames are kept for the frame log and the checkpoint
    tracker         keeps one network up while its conditions change
"""
