"""Sends and receives UDP packets with the kernel's own time stamps, as a program in a namespace.

    stamped_udp.py receive ADDRESS COUNT   says when it listens, and prints when each packet came
    stamped_udp.py send ADDRESS            reads [[time, DSCP, bytes], …], and prints when each
                                           was handed to the device's queue

Times are nanoseconds, listed by the packets' numbers. A program that is kept waiting only sends
late, which its stamp then shows. So a busy machine changes the traffic, but not what is measured.
"""

import json
import socket
import struct
import sys
import time

PORT = 9000
PATIENCE = 10

# From the kernel's headers. Python's own module lacks these.
SO_TIMESTAMPNS = 35
SO_TIMESTAMPING = 37
SOFTWARE, BEFORE_THE_QUEUE, ONLY_THE_STAMP = 1 << 4, 1 << 8, 1 << 11
IP_MTU_DISCOVER, ALWAYS_FRAGMENT = 10, 0


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def stamp_in(ancillary, kind):
    [data] = (data for *key, data in ancillary if key == [socket.SOL_SOCKET, kind])
    seconds, nanoseconds = struct.unpack_from("ll", data)
    return seconds * 10**9 + nanoseconds


def receive(address, count):
    """A packet's stamp is that of its last fragment."""
    listener = socket.socket(family_of(address), socket.SOCK_DGRAM)
    listener.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 24)
    listener.bind((address, PORT))
    listener.settimeout(PATIENCE)
    print(flush=True)
    came = [None] * count
    for _ in range(count):
        data, ancillary, _, _ = listener.recvmsg(1 << 16, 256)
        came[int.from_bytes(data[:4])] = stamp_in(ancillary, SO_TIMESTAMPNS)
    return came


def send(address, packets):
    """Each packet has a socket of its own, so that none waits for room behind another."""
    start = time.monotonic()
    queued = []
    for number, (due, dscp, size) in enumerate(packets):
        with socket.socket(family_of(address), socket.SOCK_DGRAM) as sender:
            flags = SOFTWARE | BEFORE_THE_QUEUE | ONLY_THE_STAMP
            sender.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPING, flags)
            if sender.family == socket.AF_INET6:
                sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
            else:
                sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
                sender.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, ALWAYS_FRAGMENT)
            time.sleep(max(start + due - time.monotonic(), 0))
            sender.sendto(number.to_bytes(4).ljust(size), (address, PORT))
            _, ancillary, _, _ = sender.recvmsg(0, 256, socket.MSG_ERRQUEUE)
            queued.append(stamp_in(ancillary, SO_TIMESTAMPING))
    return queued


if __name__ == "__main__":
    role, address, *count = sys.argv[1:]
    if role == "send":
        print(json.dumps(send(address, json.load(sys.stdin))))
    else:
        print(json.dumps(receive(address, int(*count))))
