"""The bus under the benchmark: vcan0 where there is one, otherwise a socket pair carrying the same frames."""

import socket
from pathlib import Path

from bmsd.bus.socketcan import SocketCanLink, open_socket
from bmsd.config.root import Config

HAS_VCAN = Path("/sys/class/net/vcan0").exists()

# Every tenth cell is ahead and the pack is charging, so that balancing is at work too.
LAYOUTS = {
    "24 nodes": (24, 1, 100),
    "96 nodes": (96, 1, 100),
    "240 nodes": (240, 1, 170),
    "1,024 cells": (64, 16, 380),
}


def config_for(layout, period_ms=None):
    nodes, cells, usual_ms = LAYOUTS[layout]
    pack = {"chemistry": "nmc", "cells": nodes * cells, "capacity_ah": 50}
    pack |= {"nodes": [{"id": 1, "count": nodes, "cells": cells}], "sim": {"soc_pct": [65] + [50] * 9, "charger_a": 10}}
    document = {"packs": {"main": pack}, "poll": {"period_ms": period_ms or usual_ms}, "can": {"channel": "vcan0"}}
    return Config.model_validate(document)


def bus_socket(config, descriptor):
    return open_socket(config.can) if HAS_VCAN else socket.socket(fileno=descriptor)


def link_on(config, descriptor):
    return SocketCanLink(config.can, lambda settings: bus_socket(config, descriptor))
