"""What the owner tells `bmsd init`, the usual answers, and what to do about answers that do not go together."""

from dataclasses import dataclass
from typing import Any

from bmsd.config.devices import DEVICES, Boards, Leaf
from bmsd.config.hardware import MAX_NODE_CELLS, MAX_NODE_ID
from bmsd.config.makes import MAKES
from bmsd.config.pack import MAX_CELLS
from bmsd.errors import UserError

NODES = "nodes"
SELF_PROTECTED = [name for name, model in DEVICES.items() if model.PROTECTS_ITSELF]  # They have their own switches.
WHOLE_PACKS = [*SELF_PROTECTED, "leaf"]
BOARDS = {name: model for name, model in DEVICES.items() if issubclass(model, Boards)}
SHUNTS = [name for name, model in DEVICES.items() if "current" in model.EVERY_S and name not in WHOLE_PACKS]
USUAL_PRECHARGE_S = 3
USUAL_NODE_CELLS = 16


@dataclass(frozen=True)
class Installation:
    """Each field is a flag of `bmsd init`, and None where it does not apply."""

    device: str
    chemistry: str
    cells: int
    capacity_ah: float
    strings: int
    cells_per_node: int | None
    balancer: str | None
    current_sensor: str | None
    vehicle: bool
    inverter: str
    relays: str
    contactors: str | None
    precharge_s: float | None

    @property
    def pack_count(self) -> int:
        """A string with its own BMS is a pack of its own."""
        return self.strings if self.device in WHOLE_PACKS else 1

    @property
    def pack_strings(self) -> int:
        return self.strings // self.pack_count

    @property
    def has_pack_node(self) -> bool:
        return "pack-node" in (self.relays, self.current_sensor)

    @property
    def board_cells(self) -> list[int]:
        """For the nodes or boards of one string. The last takes what is left."""
        assert self.cells_per_node
        count, rest = divmod(self.cells, self.cells_per_node)
        return [self.cells_per_node] * count + [rest] * bool(rest)


def why_not_asked(name: str, earlier: dict[str, Any]) -> str | None:
    """Why a question does not apply after these answers, if it does not."""
    if name in ("cells_per_node", "current_sensor") and earlier["device"] in WHOLE_PACKS:
        return f"a {earlier['device']} measures its own cells and current"
    if name == "balancer" and earlier["device"] != NODES:
        return "it is for bmsd's own nodes"
    if name in ("contactors", "precharge_s") and earlier["relays"] == "none":
        return "this pack has no relays, unless you give --relays pack-node or --relays gpio"
    return None


def usual_answer(name: str, earlier: dict[str, Any]) -> Any:
    """None if only the owner can know."""
    device = earlier.get("device")
    is_from_car = device == "leaf" or device in BOARDS
    has_both_poles = device == "leaf" or earlier.get("vehicle")
    has_capacitors = has_both_poles or earlier.get("inverter") != "none"
    node_cells = 1 if earlier.get("cells", 1) * earlier.get("strings", 1) <= MAX_NODE_ID else USUAL_NODE_CELLS
    usual = {
        "device": NODES,
        "chemistry": "nmc" if device == "leaf" else None,
        "cells": Leaf.CELLS if device == "leaf" else None,
        "strings": 1,
        "cells_per_node": BOARDS[device].CELLS if device in BOARDS else node_cells,
        "balancer": "resistor",
        "current_sensor": "pack-node" if device == NODES else None,
        "vehicle": False,
        "inverter": "none",
        "relays": "none" if device in SELF_PROTECTED else "gpio" if is_from_car else "pack-node",
        "contactors": "both-poles" if has_both_poles else "separate",
        "precharge_s": USUAL_PRECHARGE_S if has_capacitors else 0,
    }
    return usual.get(name)


def check_answers(site: Installation) -> None:
    """These errors name the flags of `bmsd init`. The rest is left to `bmsd check`, whose errors name config keys."""
    all_cells = site.cells * site.strings
    _require(all_cells <= MAX_CELLS, f"--cells: that is {all_cells} in all, and one daemon manages {MAX_CELLS}")
    if site.device == "leaf":
        _require(site.cells == Leaf.CELLS, f"--cells: a Leaf pack has {Leaf.CELLS} in series; leave this out")
    if site.cells_per_node:
        _check_boards(site)
    _check_relays(site)
    if make := MAKES.get(site.inverter):
        if site.vehicle:
            remedy = "is a house's inverter; a vehicle takes zombieverter or none"
        else:
            remedy = "is a vehicle's controller; add --vehicle"
        _require(site.vehicle == (make.serves == "vehicle"), f"--inverter: {site.inverter} {remedy}")
    if make or site.vehicle or site.contactors in ("main", "both-poles"):
        problem = "an inverter, a vehicle and a main contactor each need the current"
        _require(site.current_sensor != "none", f"--current-sensor: {problem}; use pack-node, {', '.join(SHUNTS)}")


def _check_boards(site: Installation) -> None:
    model = BOARDS.get(site.device)
    kind = f"{site.device} board" if model else "node"
    max_cells, max_count = (model.CELLS, len(model.ADDRESSES)) if model else (MAX_NODE_CELLS, MAX_NODE_ID)
    _require((site.cells_per_node or 1) <= max_cells, f"--cells-per-node: a {kind} has 1 to {max_cells} cells")
    count = len(site.board_cells) * site.strings
    remedy = "raise --cells-per-node" if site.cells_per_node != max_cells else "write the config by docs/hardware.md"
    _require(count <= max_count, f"--cells: these take {count} {kind}s, and a bus has at most {max_count}; {remedy}")


def _check_relays(site: Installation) -> None:
    remedy = "use --relays gpio or --relays pack-node"
    if site.relays == "none":
        problem = f"with --device {site.device}, nothing else could stop the current"
        _require(site.device in SELF_PROTECTED, f"--relays none: {problem}; {remedy}")
        _require(not site.vehicle, f"--relays none: a vehicle's key has to switch the pack; {remedy}")
    if site.pack_count > 1:
        _require(not site.vehicle, f"--strings: each {site.device} is a pack of its own, and a vehicle has one pack")
        problem = f"each {site.device} needs relays of its own"
        _require(site.relays != "gpio", f"--relays gpio: {problem}; use --relays pack-node, or add packs by hand")
    if site.device == "leaf":
        problem = "a Leaf pack has a contactor in each pole, and a precharge relay"
        is_as_built = site.contactors == "both-poles" and site.precharge_s
        _require(is_as_built, f"{problem}; use --contactors both-poles, and --precharge-s above 0")


def _require(holds: object, message: str) -> None:
    if not holds:
        raise UserError(message)
