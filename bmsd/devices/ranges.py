"""Refuses a config that could make bmsd send a value that its frame cannot hold. The ranges are those of the DBCs."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bmsd.bus.codec import Message
from bmsd.config.pack import Pack
from bmsd.config.root import Config
from bmsd.devices.dbc import shipped_dbc
from bmsd.devices.inverters.dialect import Dialect
from bmsd.devices.inverters.pylontech_hv import cells_per_module
from bmsd.devices.inverters.registry import dialect_for
from bmsd.devices.nodes.protocol import Codec
from bmsd.errors import UserError


class Extreme(NamedTuple):
    """The furthest that a quantity can go, and the signals that carry it."""

    signals: tuple[str, ...]
    value: float
    meaning: str
    remedy: str


def check_values_fit(config: Config) -> None:
    if inverter := config.inverter:
        receiver = f"inverter: the {inverter.dialect} dialect"
        dialect = dialect_for(inverter)
        _check(receiver, dialect.messages.values(), _battery_extremes(list(config.packs.values()), dialect))
    for name, pack in config.packs.items():
        if pack.has_elcon:
            _check(f"packs.{name}: an Elcon charger", [shipped_dbc("elcon")["Command"]], _charger_extremes(pack))
        if pack.charger_node:
            _check(f"packs.{name}: a charger node", [Codec(config.can.dbc)["ChargerCommand"]], _charger_extremes(pack))
        if pack.transfer:
            current = Extreme(("CurrentSetpoint",), pack.transfer.current_a, "its current", "lower transfer.current_a")
            _check(f"packs.{name}: an active balancer", [Codec(config.can.dbc)["TransferCommand"]], [current])


def _battery_extremes(packs: list[Pack], dialect: Dialect) -> Iterator[Extreme]:
    """Packs in parallel are sent as one battery, so their currents and capacities add up."""
    yield Extreme(
        ("Voltage", "ChargeVoltageLimit", "DischargeVoltageLimit"),
        max(pack.cells * pack.limits.cell_max_v for pack in packs),
        "the battery's highest voltage",
        dialect.voltage_remedy,
    )
    for index, direction in enumerate(("charge", "discharge")):
        yield Extreme(
            (f"{direction.title()}CurrentLimit", "Current"),
            sum(pack.limits.peaks_a[index] for pack in packs),
            f"the battery's highest {direction} current",
            f"lower limits.{direction}_max_a, and any surge, to what the installation carries",
        )
    capacity_ah = sum(pack.capacity_ah for pack in packs)
    yield Extreme(("Capacity",), capacity_ah, "the battery's capacity", "check that capacity_ah is in ampere-hours")
    if not dialect.settings.layout:
        cells = packs[0].cells
        modules = cells // cells_per_module(cells, max(pack.limits.cell_max_v for pack in packs))
        yield Extreme(("ModuleCount",), modules, "the number of equal modules", "set inverter.layout")


def _charger_extremes(pack: Pack) -> Iterator[Extreme]:
    highest_v = pack.cells * pack.limits.cell_max_v
    yield Extreme(("Voltage", "VoltageSetpoint"), highest_v, "the pack's highest voltage", "use another charger")
    # A manual override can raise the set point above charging.current_a.
    highest_a = pack.limits.charge_max_a
    yield Extreme(("Current", "CurrentSetpoint"), highest_a, "the highest charge current", "lower limits.charge_max_a")


def _check(receiver: str, messages: Iterable[Message], extremes: Iterable[Extreme]) -> None:
    fields = {name: field for message in messages for name, field in message.fields.items()}
    for extreme in extremes:
        for name in filter(fields.__contains__, extreme.signals):
            (lowest, highest), unit = fields[name].span, fields[name].unit
            if lowest < 0:  # A current may be sent with either sign.
                highest = min(highest, -lowest)
            if extreme.value > highest:
                raise UserError(
                    f"{receiver} cannot be sent {extreme.meaning}, {extreme.value:g} {unit}, "
                    f"because its {name} signal ends at {highest:.10g} {unit}; {extreme.remedy}"
                )
