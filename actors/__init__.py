"""The MAs and the AS as actors, and the coordinator that takes them through the two stages.

`protocol/` decides what a node says. This package gives the nodes a place to run, and an emulated
network to talk over. Read it in this order:

    coordinator     builds the actors, starts stage 1 and stage 2, and collects the plan
    server          the AS's actor
    aggregator      the MAs' actor
    actor           what those two share, and what passes between them
    radio           who hears which frame, and when
    links           how long bytes take on a link, ideal or real
    wire            what UDP, MQTT and TLS add to a frame
    sessions        joining and leaving a broker
    channel         the loss, duplication, damage and delay of a bad network
    observer        reads the nodes' schedules after each round, from outside
    plans           puts the actors' parts of a plan together
    costs           the cost of each turn, round and stage
    supervisor      brings back an actor that has died
    backend         where actors run: in this process, or (`ray_backend`) one process each on Ray
    kernel_loading  shortens a Ray actor's start
    log             which frames are kept for the frame log and the checkpoint
    tracker         keeps one network up while its conditions change
"""
