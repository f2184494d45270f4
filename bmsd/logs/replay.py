"""Runs the core over recorded readings."""

from collections.abc import Iterable, Iterator

from bmsd.config.hardware import Relays, Sensors
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.controller import Controller
from bmsd.core.types import Decision, Readings

COLUMNS = (
    "time_s",
    "charge_allowed",
    "discharge_allowed",
    "fan",
    "faults",
    "balancing",
    "soc_pct",
    "charge_limit_a",
    "discharge_limit_a",
)


def replay(
    rows: Iterable[tuple[float, Readings]], pack: Pack, poll: Poll
) -> Iterator[tuple[float, Readings, Decision]]:
    # A log has cells, temperatures and current; the pack's other sensors are not missed.
    sensors = Sensors(current=pack.sensors.current, current_deadband_a=pack.sensors.current_deadband_a)
    controller = Controller(pack.model_copy(update={"sensors": sensors, "relays": Relays()}), poll, open_loop=True)
    for time_s, readings in rows:
        yield time_s, readings, controller.step(readings, time_s)


def output_row(time_s: float, decision: Decision) -> list[str]:
    flags = ("charge" in decision.allowed, "discharge" in decision.allowed, "fan" in decision.outputs)
    return [
        f"{time_s:.6f}".rstrip("0").rstrip("."),
        *(str(int(flag)) for flag in flags),
        " ".join(fault.cause.name for fault in decision.faults),
        " ".join(map(str, decision.balancing)),
        "",
        "",
        "",
    ]
