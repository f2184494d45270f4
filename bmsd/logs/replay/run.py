"""Runs the core over recorded readings."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from bmsd.config.hardware import Relays
from bmsd.config.outputs import output_key
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.controller import Controller
from bmsd.core.types import Decision, Readings

Columns = dict[str, Callable[[Decision], str]]

# The columns after `time_s`, each with how it is read from a decision. No field needs quoting.
COLUMNS: Columns = {
    "charge_allowed": lambda d: "1" if "charge" in d.allowed else "0",
    "discharge_allowed": lambda d: "1" if "discharge" in d.allowed else "0",
    "fan": lambda d: "1" if "fan" in d.outputs else "0",
    "faults": lambda d: " ".join([fault.cause.name for fault in d.faults]),
    "balancing": lambda d: " ".join(map(str, d.balancing)),
    "soc_pct": lambda d: "" if d.estimate.soc_pct is None else f"{d.estimate.soc_pct:.2f}",
    "charge_limit_a": lambda d: "" if d.limits.charge_a is None else f"{d.limits.charge_a:.3f}",
    "discharge_limit_a": lambda d: "" if d.limits.discharge_a is None else f"{d.limits.discharge_a:.3f}",
    "soc_uncertainty_pct": lambda d: "" if (pct := d.estimate.soc_uncertainty_pct) is None else f"{pct:.2f}",
    "charge_limit_v": lambda d: "" if d.limits.charge_v is None else f"{d.limits.charge_v:.3f}",
    "warnings": lambda d: " ".join([cause.name for cause in d.warnings]),
}
ROOM_C = 25.0


def replay(
    rows: Iterable[tuple[float, Readings]], pack: Pack, poll: Poll, is_capture: bool = False
) -> Iterator[tuple[float, Readings, Decision]]:
    # A measurement log has cells, temperatures and current, and a capture what the pack node sends.
    # Any other sensor is not missed.
    absent = dict.fromkeys(["relay_feedback", "load_voltage"], False)
    if not is_capture:
        absent |= dict.fromkeys(["pack_voltage", "isolation"], False)
    if not is_capture or pack.gpio.interlock is not None:
        absent["interlock"] = False
    recorded = pack.model_copy(update={"sensors": pack.sensors.model_copy(update=absent), "relays": Relays()})
    controller = Controller(recorded, poll, open_loop=True)
    # The core estimates nothing without a temperature, so for a log that has none it is given one that trips nothing.
    coldest_c, hottest_c = pack.limits.charge_min_temperature_c, pack.limits.charge_max_temperature_c
    harmless_c = [ROOM_C if coldest_c + 5 < ROOM_C < hottest_c - 5 else (coldest_c + hottest_c) / 2]
    # An output that needs a temperature is then off, as it is whenever that is unknown.
    without_temperatures = [
        each
        for each in controller.control.rule_outputs
        if not any(name.endswith("_c") for name in each.settings.signals)
    ]
    for time_s, readings in rows:
        judged = readings
        if not (readings.temperature_c or is_capture):
            judged = replace(readings, temperature_c=harmless_c)
            controller.control.rule_outputs = without_temperatures
        yield time_s, readings, controller.step(judged, time_s)


def columns_for(pack: Pack) -> Columns:
    def outputs(decision: Decision) -> str:
        text = " ".join(name for name in pack.outputs if output_key(name) in decision.outputs)
        return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text

    return COLUMNS | {"outputs": outputs} if pack.outputs else COLUMNS


def output_row(time_s: float, decision: Decision, columns: Columns = COLUMNS) -> list[str]:
    return [f"{time_s:.6f}".rstrip("0").rstrip("."), *[read(decision) for read in columns.values()]]
