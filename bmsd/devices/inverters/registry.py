"""Every dialect, by its name in the config."""

from bmsd.config.inverter import Inverter
from bmsd.devices.inverters.byd import Byd
from bmsd.devices.inverters.dialect import Dialect
from bmsd.devices.inverters.low_voltage import Pylontech, Sma, Victron
from bmsd.devices.inverters.pylontech_hv import PylontechHv
from bmsd.devices.inverters.simpbms import SimpBms

DIALECTS: dict[str, type[Dialect]] = {
    "pylontech": Pylontech,
    "sma": Sma,
    "victron": Victron,
    "byd": Byd,
    "pylontech-hv": PylontechHv,
    "simpbms": SimpBms,
}


def dialect_for(settings: Inverter) -> Dialect:
    return DIALECTS[settings.dialect](settings)
