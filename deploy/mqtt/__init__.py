"""A node's way to an MQTT 5 broker.

login       where the broker is, and how each side proves who it is
topics      where each node publishes, and what it subscribes to
client      `Connection`, which a node holds for its whole run, through outages
transport   one TCP connection of those, within the limits that the broker states
troubles    what went wrong, in words, and whether trying again could help
"""
