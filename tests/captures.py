"""Captures for tests, written byte by byte from the formats' specifications."""

import socket
import struct
from typing import NamedTuple

START = 1_700_000_000 * 10**9


class Packet(NamedTuple):
    nanoseconds: int
    frame: bytes


def ip(source, destination, ports, payload=0, tcp=False, dscp=0):
    if tcp:
        segment = struct.pack("!HHIIBBHHH", *ports, 1, 1, 0x50, 0x18, 512, 0, 0)
    else:
        segment = struct.pack("!4H", *ports, 8 + payload, 0)
    segment += bytes(payload)
    number = 6 if tcp else 17
    if ":" in source:
        addresses = b"".join(socket.inet_pton(socket.AF_INET6, at) for at in (source, destination))
        header = struct.pack("!IHBB", 6 << 28 | dscp << 22, len(segment), number, 64)
    else:
        addresses = socket.inet_aton(source) + socket.inet_aton(destination)
        header = struct.pack("!BBHHHBBH", 0x45, dscp << 2, 20 + len(segment), 1, 0, 64, number, 0)
    return header + addresses + segment


def ethernet(body, kind=None, vlan=False):
    kind = kind or (0x0800 if body[0] >> 4 == 4 else 0x86DD)
    tag = b"\x81\0\0\x05" * vlan
    return bytes.fromhex("020000000002 020000000001") + tag + kind.to_bytes(2) + body


def pcap(packets, order="<", nano=True, snap=65535, link=1):
    magic, tick = (0xA1B23C4D, 1) if nano else (0xA1B2C3D4, 1000)
    parts = [struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, snap, link)]
    for nanoseconds, frame in packets:
        seconds, rest = divmod(START + nanoseconds, 10**9)
        kept = frame[:snap]
        parts += struct.pack(f"{order}4I", seconds, rest // tick, len(kept), len(frame)), kept
    return b"".join(parts)


def block(order, kind, body):
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + size + body + size


def pcapng(packets, order="<", snap=65535):
    """Packets take turns on two interfaces: in nanoseconds, and in microseconds from an offset."""
    interface = struct.pack(f"{order}HHI", 1, 0, snap)
    parts = [
        block(order, 0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(order, 1, interface + struct.pack(f"{order}HHB3x4x", 9, 1, 9)),
        block(order, 4, bytes(4)),
        block(order, 1, interface + struct.pack(f"{order}HHq4x", 14, 8, START // 10**9)),
    ]
    for number, (nanoseconds, frame) in enumerate(packets):
        ticks = nanoseconds // 1000 if number % 2 else START + nanoseconds
        kept = frame[:snap]
        header = number % 2, *divmod(ticks, 2**32), len(kept), len(frame)
        parts.append(block(order, 6, struct.pack(f"{order}5I", *header) + kept))
    return b"".join(parts)
