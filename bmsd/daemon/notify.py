"""systemd's notification protocol: one datagram to $NOTIFY_SOCKET."""

import contextlib
import os
import socket


def notify_systemd(**fields: object) -> bool:
    """False if the message did not get through. With no systemd, there is nothing to fail."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return True
    lines = (f"{key}={' '.join(str(value).split())}" for key, value in fields.items())
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as out:
        out.sendto("\n".join(lines).encode(), f"\0{address[1:]}" if address[0] == "@" else address)
        return True
    return False
