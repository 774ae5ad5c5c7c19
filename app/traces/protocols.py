"""The names of protocols, as Wireshark's list of packets spells them.

A capture and Wireshark's export of it thus give the same classes.
"""

BY_ETHERTYPE = {
    0x0806: "ARP",
    0x8892: "PROFINET",
    0x88A4: "ECAT",
    0x88AB: "POWERLINK",
    0x88B8: "GOOSE",
    0x88BA: "IEC61850 Sampled Values",
    0x88CC: "LLDP",
    0x88F7: "PTPv2",
    0x888E: "EAPOL",
}
BY_IP_NUMBER = {
    1: "ICMP",
    2: "IGMP",
    6: "TCP",
    17: "UDP",
    47: "GRE",
    50: "ESP",
    58: "ICMPv6",
    89: "OSPF",
    112: "VRRP",
    132: "SCTP",
}
BY_PORT = {
    502: "Modbus/TCP",
    1883: "MQTT",
    2404: "IEC 60870-5-104",
    4059: "DLMS",
    4712: "SYNCHROPHASOR",
    4713: "SYNCHROPHASOR",
    4840: "OpcUa",
    5672: "AMQP",
    5683: "CoAP",
    20000: "DNP 3.0",
    44818: "ENIP",
    47808: "BACnet-APDU",
    102: "COTP",
    8883: "MQTT over TLS",
    22: "SSH",
    53: "DNS",
    67: "DHCP",
    80: "HTTP",
    123: "NTP",
    161: "SNMP",
    443: "TLS",
}
"""Where both of a packet's ports are here, the earlier entry wins."""

_RANKS = {port: rank for rank, port in enumerate(BY_PORT)}


def application(protocol: str, ports: tuple[int, ...], has_payload: bool) -> str:
    """Name a packet's application by either port, so that a request and its answer go together.

    A packet with no payload, such as TCP's acknowledgement, keeps the name of its `protocol`.
    """
    known = [port for port in ports if port in BY_PORT]
    if not (known and has_payload):
        return protocol
    return BY_PORT[min(known, key=_RANKS.__getitem__)]
