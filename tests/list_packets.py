"""Print the kernel's time, the device and the IP length of each TCP packet that crosses a link."""

import socket
import struct

EVERY_PROTOCOL = 3
SO_TIMESTAMP = 29
TIME = struct.Struct("ll")

tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(EVERY_PROTOCOL))
tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 24)
print("ready", flush=True)
while True:
    header, ((_, _, stamp),), _, (device, *_) = tap.recvmsg(20, socket.CMSG_SPACE(TIME.size))
    if device != "lo" and header[9] == socket.IPPROTO_TCP:
        seconds, microseconds = TIME.unpack(stamp)
        print(seconds + microseconds / 1e6, device, int.from_bytes(header[2:4]), flush=True)
