"""Third-party devices: each driver's keys, what it supplies, and how often."""

from typing import Any

from pydantic import ValidationInfo

from bmsd.config.base import require
from bmsd.config.custom_device import Dbc
from bmsd.config.device import Device
from bmsd.config.devices.batteries import BoughtBattery, Daly, Jk, Pylontech
from bmsd.config.devices.boards import BmwI3, BmwPhev, Boards, Outlander
from bmsd.config.devices.elcon import Elcon
from bmsd.config.devices.leaf import Leaf, LeafFamily
from bmsd.config.devices.meters import IvtS, LemCab

__all__ = [
    "DEVICES",
    "BmwI3",
    "BmwPhev",
    "Boards",
    "BoughtBattery",
    "Daly",
    "Elcon",
    "IvtS",
    "Jk",
    "Leaf",
    "LeafFamily",
    "LemCab",
    "Outlander",
    "Pylontech",
    "device_of",
]

DEVICES: dict[str, type[Device]] = {
    "bmw-phev": BmwPhev,
    "bmw-i3": BmwI3,
    "outlander": Outlander,
    "jk": Jk,
    "pylontech": Pylontech,
    "daly": Daly,
    "leaf": Leaf,
    "ivt-s": IvtS,
    "lem-cab": LemCab,
    "elcon": Elcon,
    "dbc": Dbc,
}


def device_of(given: Any, info: ValidationInfo) -> Device:
    """Each driver has its own keys."""
    require(isinstance(given, dict), "", 'write this as a table, as in { driver = "jk" }')
    model = DEVICES.get(str(given.get("driver")))
    problem = "unknown driver" if "driver" in given else "this key is required"
    require(model, "driver", f"{problem}; use one of {', '.join(DEVICES)}")
    assert model
    all_cells = info.data.get("cells", 1) * info.data.get("strings", 1)
    return model.model_validate(model.defaults_for(all_cells) | given, context=info.context)
