"""The names of protocols, as Wireshark's list of packets spells them.

A capture and Wireshark's export of it thus give the same classes.
"""

BY_ETHERTYPE = {
    0x0806: "ARP",
    0x8864: "PPP",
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
"""Where both of a packet's ports are here, the lower wins, as clients take high ones."""

LONGEST_802_3 = 1500
"""Up to this, what stands in the place of an EtherType is a length, as in IEEE 802.3."""
ETHERNET_DEVICES = (1, 772)
"""The kinds of Linux's devices whose frames have Ethernet's header: Ethernet and loopback."""
LORAWAN_DOWNLINKS = (1, 3, 5)
"""The types of message that go to a device: a join's answer, and data of both kinds."""

_FIRST_CLIENT_PORT = 32768
_OPENINGS = {
    44818: tuple(bytes([command, 0]) for command in (0x01, 0x04, *range(0x63, 0x74))),
    47808: (b"\x81",),
}
"""The known ports that a client may also get by chance, and how their own messages start."""


def by_ip_number(number: int) -> str:
    """Name the protocol that an IP header gives."""
    return BY_IP_NUMBER.get(number) or f"IP protocol {number}"


def by_ethertype(ethertype: int, *, is_stp: bool) -> str:
    """Name the protocol of a frame that holds no IP."""
    if ethertype <= LONGEST_802_3:
        return "STP" if is_stp else "LLC"
    return BY_ETHERTYPE.get(ethertype) or f"0x{ethertype:04x}"


def application(protocol: str, ports: tuple[int, ...], payload: bytes | None) -> str:
    """Name a packet's application by either port, so that a request and its answer go together.

    `payload` has the first bytes, if they were recorded. It is None for a packet with no payload,
    such as TCP's acknowledgement, which keeps the name of its `protocol`.
    """
    known = [port for port in ports if port in BY_PORT]
    if not known or payload is None:
        return protocol
    port = min(known)
    # Beside a port that is more likely a server's, the payload must bear the name out.
    is_doubtful = port in _OPENINGS and min(ports) < _FIRST_CLIENT_PORT
    if is_doubtful and len(payload) > 1 and not payload.startswith(_OPENINGS[port]):
        return protocol
    return BY_PORT[port]
