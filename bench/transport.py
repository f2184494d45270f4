"""The packs under the benchmark, and their wires: vcan0 where there is one, otherwise socket pairs."""

import asyncio
import socket
import tomllib
from pathlib import Path

from bmsd.bus.socketcan import SocketCanLink, open_socket
from bmsd.config.root import Config
from bmsd.paths import SHIPPED

HAS_VCAN = Path("/sys/class/net/vcan0").exists()

# Every tenth cell is ahead and the pack is charging, so that balancing is at work too.
NODE_LAYOUTS = {
    "24 nodes": (24, 1, 100),
    "96 nodes": (96, 1, 100),
    "240 nodes": (240, 1, 170),
    "1,024 cells": (64, 16, 380),
}
BMW = "BMW pack"
LAYOUTS = [*NODE_LAYOUTS, BMW]

LEAF = "Leaf and byd"


def shipped(name):
    return tomllib.loads((SHIPPED / "config" / name).read_text())


def config_for(layout):
    if layout == LEAF:
        document = shipped("leaf-house.toml")
        document["packs"]["main"]["devices"][0]["sim"] = {"family": "ze1"}  # It sends and needs the most frames.
        document["packs"]["main"]["sim"]["steps"] = []
        return Config.model_validate(document)
    if layout == BMW:
        document = shipped("used-car-pack.toml")
        document["packs"]["main"]["sim"] |= {"steps": [], "load_a": 3}
        return Config.model_validate(document)
    nodes, cells, period_ms = NODE_LAYOUTS[layout]
    pack = {"chemistry": "nmc", "cells": nodes * cells, "capacity_ah": 50}
    pack |= {"nodes": [{"id": 1, "count": nodes, "cells": cells}], "sim": {"soc_pct": [65] + [50] * 9, "charger_a": 10}}
    document = {"packs": {"main": pack}, "poll": {"period_ms": period_ms}, "can": {"channel": "vcan0"}}
    return Config.model_validate(document)


def wire_count(layout):
    """The bus of [can]; for a car's pack, also the GPIO lines, and the charger's or the inverter's bus."""
    return 1 if layout in NODE_LAYOUTS else 3


def bus_socket(settings, descriptor):
    return open_socket(settings) if HAS_VCAN and settings.channel == "vcan0" else socket.socket(fileno=descriptor)


def link_on(settings, descriptor):
    return SocketCanLink(settings, lambda settings: bus_socket(settings, descriptor))


def wires(config, descriptors):
    """The links of [can], [buses] and the inverter, and each pack's GPIO lines. Commas part the descriptors."""
    unused = map(int, descriptors.split(","))
    link = link_on(config.can, next(unused))
    more_links = {name: link_on(bus, next(unused)) for name, bus in config.buses.items()}
    inverter_link = config.inverter_can and link_on(config.inverter_can, next(unused))
    gpio = {name: RemoteLines(next(unused)) for name, pack in config.packs.items() if pack.gpio.lines}
    return link, more_links, inverter_link, gpio


class RemoteLines:
    """GPIO outputs that end in the simulator's process. A write is one system call, as it is on a chip."""

    def __init__(self, descriptor):
        self._socket = socket.socket(fileno=descriptor)

    def read_into(self, readings):
        pass

    def write(self, outputs):
        self._socket.send(" ".join(outputs).encode())

    def close(self):
        self._socket.close()

    def drive(self, lines):
        def pass_on():
            lines.write(frozenset(self._socket.recv(256).decode().split()))

        asyncio.get_running_loop().add_reader(self._socket, pass_on)
