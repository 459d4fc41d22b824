"""An Ethernet switch that delays every frame, for kernels without netem: python slow_switch.py SECONDS PORT..."""

import select
import socket
import sys
import time
from collections import deque
from contextlib import suppress

ALL_PROTOCOLS, SOL_PACKET, VNET_HEADER, RCVBUFFORCE = 3, 263, 15, 33
HEADER = 10  # bytes before each frame, which carry its unfinished checksum and segmentation across


def opened(name):
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ALL_PROTOCOLS))
    port.setsockopt(SOL_PACKET, VNET_HEADER, 1)
    port.setsockopt(socket.SOL_SOCKET, RCVBUFFORCE, 2**24)
    port.bind((name, 0))
    return port


if __name__ == "__main__":
    delay, ports, homes, waiting = float(sys.argv[1]), list(map(opened, sys.argv[2:])), {}, deque()
    print("switching", flush=True)
    while True:
        for port in select.select(ports, [], [], max(waiting[0][0] - time.monotonic(), 0) if waiting else None)[0]:
            with suppress(OSError):  # its link may be down
                frame, (_, _, kind, *_) = port.recvfrom(2**17)
                if kind != socket.PACKET_OUTGOING:
                    homes[frame[HEADER + 6 : HEADER + 12]] = port
                    waiting.append((time.monotonic() + delay, port, frame))
        while waiting and waiting[0][0] <= time.monotonic():
            _, source, frame = waiting.popleft()
            home = homes.get(frame[HEADER : HEADER + 6])
            for port in [home] if home else set(ports) - {source}:
                with suppress(OSError):
                    port.send(frame)
