"""A link that delays, for kernels with no netem.

    delay_relay.py DEVICE DEVICE SECONDS SECONDS_A_BYTE

It makes two tun devices, and passes each packet from one to the other after that long. It ends, and
the devices with it, when its input is closed.
"""

import fcntl
import heapq
import os
import select
import struct
import sys
import time

TUNSETIFF = 0x400454CA
IFF_TUN = 0x0001
IFF_NO_PI = 0x1000


def open_tun(name):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


def relay(one, other, delay, delay_a_byte):
    under_way = []
    last_due = {one: 0.0, other: 0.0}
    while True:
        wait = max(under_way[0][0] - time.monotonic(), 0) if under_way else None
        readable, _, _ = select.select([one, other, sys.stdin], [], [], wait)
        if sys.stdin in readable:
            return
        for device in readable:
            far_end = other if device == one else one
            packet = os.read(device, 65536)
            due = time.monotonic() + delay + delay_a_byte * len(packet)
            last_due[far_end] = max(due, last_due[far_end] + 1e-9)  # None overtakes another.
            heapq.heappush(under_way, (last_due[far_end], far_end, packet))
        while under_way and under_way[0][0] <= time.monotonic():
            _, far_end, packet = heapq.heappop(under_way)
            os.write(far_end, packet)


if __name__ == "__main__":
    ends = open_tun(sys.argv[1]), open_tun(sys.argv[2])
    print("ready", flush=True)
    relay(*ends, delay=float(sys.argv[3]), delay_a_byte=float(sys.argv[4]))
