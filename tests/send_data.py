"""An MA's data traffic, as UDP packets at Poisson times. With no arguments, the server's sink.

send_data.py ADDRESS '[[PACKETS A SECOND, …], [BYTES, …]]'
"""

import json
import random
import socket
import sys
import time

PORT = 9000
HEADERS = 28

link = socket.socket(type=socket.SOCK_DGRAM)
if len(sys.argv) == 1:
    link.bind(("", PORT))
    while True:
        link.recv(1)

rates, sizes = json.loads(sys.argv[2])
due = time.monotonic()
while True:
    due += random.expovariate(sum(rates))
    time.sleep(max(due - time.monotonic(), 0))
    (size,) = random.choices(sizes, rates)
    link.sendto(bytes(max(round(size) - HEADERS, 1)), (sys.argv[1], PORT))
