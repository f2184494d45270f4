"""Where each cell and probe is: its board or node, and its place on that. It all follows from the config."""

from collections.abc import Sequence
from typing import NamedTuple

from bmsd.config.custom_device import Dbc
from bmsd.config.device import Device
from bmsd.config.devices import Boards, Daly, Jk, Leaf
from bmsd.config.live import LiveConfig
from bmsd.core.types import as_subject

EXTREME_SENSORS = ("its hottest sensor", "its coldest sensor")  # A Leaf and a Daly report only these two.


class Place(NamedTuple):
    """Where one cell or probe is."""

    board: str  # Boards and nodes have the names that `node_lost` gives them.
    position: int  # From 1, as the board counts its own cells or sensors.
    text: str


class Places(NamedTuple):
    """A pack's cells and probes, each in the order of their numbers."""

    cells: list[Place]
    probes: list[Place]

    def of(self, subject: str) -> str | None:
        """Where an alarm's subject is, if that is a cell, a sense wire or a probe."""
        kind, number = as_subject(subject)
        places = {"cell": self.cells, "sense wire": self.cells, "temperature": self.probes}.get(kind, [])
        if number is None or not 1 <= number <= len(places):  # A stored latch may name a cell that has since gone.
            return None
        if kind == "sense wire" and number < len(places):
            return f"between {places[number - 1].text} and {places[number].text}"
        return places[number - 1].text


def places_in(live: LiveConfig) -> Places:
    parts = [_board(f"node {node.id}", node.cells, range(1, node.temperatures + 1)) for node in live.pack.cell_nodes]
    parts += [part for device in live.pack.devices for part in _parts_of(device)]
    return Places([cell for part in parts for cell in part.cells], [probe for part in parts for probe in part.probes])


def _parts_of(device: Device) -> list[Places]:
    if isinstance(device, Boards):
        boards = zip(device.boards, device.board_cells, strict=True)
        return [_board(f"{device.driver} board {address}", cells, device.sensors) for address, cells in boards]
    if isinstance(device, Dbc):
        return [Places(_named(device.dbc.stem, device.cells), _named(device.dbc.stem, device.temperatures))]
    if isinstance(device, Jk):
        return [_board(f"JK BMS {device.address}", device.cells, device.temperatures)]
    if isinstance(device, Daly | Leaf):
        board = f"Daly BMS {device.address}" if isinstance(device, Daly) else "Leaf pack"
        return [Places(_board(board, device.cell_count, ()).cells, _named(board, EXTREME_SENSORS))]
    return [_board(f"{device.driver} battery", device.cell_count, range(1, device.temperature_count + 1))]


def _board(board: str, cells: int, sensors: Sequence[int]) -> Places:
    return Places(_numbered(board, "cell", range(1, cells + 1)), _numbered(board, "sensor", sensors))


def _numbered(board: str, kind: str, positions: Sequence[int]) -> list[Place]:
    if list(positions) == [1]:
        return [Place(board, 1, board)]
    return [Place(board, position, f"{board}, {kind} {position}") for position in positions]


def _named(board: str, names: Sequence[str]) -> list[Place]:
    return [Place(board, position, f"{board}, {name}") for position, name in enumerate(names, 1)]
