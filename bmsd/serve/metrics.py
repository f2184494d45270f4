"""The status document as Prometheus metrics. Names and labels are promises: add, but never rename."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.registry import Collector

from bmsd.client import Json
from bmsd.serve.temperatures import temperatures_of
from bmsd.signals import BY_NAME, SIGNALS, Signal

Labels = dict[str, str]

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
WORDS = {"ok": 0, "warning": 1, "fault": 2, "open": 0, "closed": 1}
PERCENT, MILLI = 0.01, 0.001
TO_BASE_UNIT = {"%": PERCENT, "mV": MILLI, "Wh": 3600, "Ah": 3600}
BANK_SIGNALS = [BY_NAME[name] for name in ("soc_pct", "remaining_wh", "charged_wh", "discharged_wh")]


class Row(NamedTuple):
    """One metric, and the key of the status that it is read from."""

    name: str  # A counter, if it ends in _total.
    key: str | None  # None: the value is 1 for as long as the subject exists
    help: str
    to_base_unit: float = 1


def _signal_rows(prefix: str, signals: list[Signal]) -> list[Row]:
    return [
        Row(f"{prefix}_{s.metric}", s.name, s.meaning, TO_BASE_UNIT.get(s.unit or "", 1)) for s in signals if s.metric
    ]


# Keyed by the kind of subject that the rows are read from.
# fmt: off
TABLE = {
    "version": [Row("build_info", None, "The daemon's version")],
    "daemon": [Row("health", "health", "The worst of the packs and the daemon: 0 ok, 1 warning, 2 fault")],
    "daemon_warning": [Row("warning", None, "A warning about the daemon itself, such as its bus or disk")],
    "cycle": [
        Row("cycles_total",         "number",   "Control cycles since the daemon started"),
        Row("missed_cycles_total",  "missed",   "Control cycles that were missed"),
        Row("cycle_period_seconds", "period_s", "The poll period"),
    ],
    "bus": [
        Row("bus_retries_total",       "retries",       "Polls that were repeated"),
        Row("bus_error_frames_total",  "error_frames",  "CAN error frames on the first bus"),
        Row("bus_unsent_frames_total", "unsent_frames", "Frames that the first bus's interface refused"),
    ],
    "each_bus": [
        Row("can_error_frames_total",  "error_frames",  "CAN error frames"),
        Row("can_unsent_frames_total", "unsent_frames", "Frames that the interface refused"),
    ],
    "inverter": [Row("inverter_heartbeat_age_seconds", "heartbeat_age_s", "Time since the inverter was heard")],
    "pack": [
        Row("pack_health", "health", "0 ok, 1 warning, 2 fault"),
        Row("pack_locked_out", "locked_out", "1 while it is locked out for service"),
        *_signal_rows("pack", SIGNALS),
    ],
    "bank": _signal_rows("bank", BANK_SIGNALS),
    "soc_limits": [Row("pack_ceiling_ratio", "ceiling_pct", "The charge ceiling in force", PERCENT)],
    "vehicle": [Row("pack_vehicle_mode", None, "The mode that the vehicle is in")],
    "output": [Row("output_on", "on", "1 if an output by rule is on")],
    "sensor": [Row("pack_temperature_celsius", "temperature_c", "Temperature at a sensor on the cells")],
    "probe": [Row("pack_probe_temperature_celsius", "temperature_c", "Temperature of a part that is not a cell")],
    "fault": [
        Row("pack_fault",         None,      "A fault that is present"),
        Row("pack_fault_latched", "latched", "1 if that fault needs a reset"),
    ],
    "warning": [Row("pack_warning", None, "A warning that is present")],
    "finding": [Row("cell_finding", None, "A cell that is going bad, and how")],
    "relay": [
        Row("relay_command_closed",  "command",  "1 if the relay is told to close"),
        Row("relay_feedback_closed", "feedback", "1 if its contact reports closed"),
    ],
    "cell": [
        Row("cell_voltage_volts",   "voltage_v",       "Cell voltage"),
        Row("cell_bleed_ratio",     "bleed_pct",       "The balancer's level, as applied", PERCENT),
        Row("cell_soc_ratio",       "soc_pct",         "State of charge", PERCENT),
        Row("cell_soh_ratio",       "soh_pct",         "State of health", PERCENT),
        Row("cell_resistance_ohms", "resistance_mohm", "Internal resistance", MILLI),
        Row("cell_daily_self_discharge_ratio", "self_discharge_pct_per_day", "Beyond the median cell's", PERCENT),
        Row("cell_capacity_loss_ratio",        "capacity_loss_pct",          "Against the median cell", PERCENT),
        Row("cell_extra_resistance_ratio",     "extra_resistance_pct",       "Beyond the median cell's", PERCENT),
    ],
}
# fmt: on


def metrics_text(status: Json | None) -> bytes:
    """None means that the daemon is unreachable, which leaves only `bmsd_up 0`."""
    registry = CollectorRegistry()
    registry.register(_Snapshot(status))
    return generate_latest(registry)


class _Snapshot(Collector):
    """One status document, as a collector for the Prometheus library."""

    def __init__(self, status: Json | None) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        yield _metric(Row("up", None, "1 if the daemon answers"), [({}, float(self._status is not None))])
        subjects = list(_subjects(self._status)) if self._status else []
        for kind, rows in TABLE.items():
            of_this_kind = [(labels, values) for its_kind, labels, values in subjects if its_kind == kind]
            for row in rows:
                samples = [(labels, _value(row, values)) for labels, values in of_this_kind]
                if known := [(labels, value) for labels, value in samples if value is not None]:
                    yield _metric(row, known)


def _subjects(status: Json) -> Iterator[tuple[str, Labels, Json]]:
    """Each thing that has metrics: its kind, its labels and its values."""
    yield "version", {"version": status["version"]}, {}
    yield "daemon", {}, status
    for kind in ("cycle", "bus", "inverter", "bank"):
        yield kind, {}, status.get(kind) or {}
    for name, bus in _buses_by_name(status).items():
        yield "each_bus", {"bus": name}, bus
    for warning in status["warnings"]:
        yield "daemon_warning", {"name": warning["name"]}, warning
    for name, pack in status["packs"].items():
        labels = {"pack": name}
        yield "pack", labels, pack
        yield "soc_limits", labels, pack.get("soc_limits", {})
        if vehicle := pack.get("vehicle"):
            yield "vehicle", labels | {"mode": vehicle["mode"]}, vehicle
        for output, values in pack.get("outputs", {}).items():
            yield "output", labels | {"output": output}, values
        for position, reading in enumerate(temperatures_of(pack), 1):
            if reading.is_on_cell:
                yield "sensor", labels | {"sensor": str(position)}, reading._asdict()
            else:
                yield "probe", labels | {"sensor": str(reading.sensor), "role": reading.role}, reading._asdict()
        for kind in ("fault", "warning"):
            # By name alone: the subject can move from cell to cell, and each move would restart an alert.
            for cause in {cause["name"]: cause for cause in pack[f"{kind}s"]}.values():
                yield kind, labels | {"name": cause["name"]}, cause
        for finding in pack.get("cell_health", {}).get("findings", ()):  # A daemon of 0.1.1 may still be running.
            yield "finding", labels | {"cell": str(finding["cell"]), "name": finding["name"]}, finding
        for relay, values in pack["relays"].items():
            yield "relay", labels | {"relay": relay}, values
        for cell in pack["cells"]:
            yield "cell", labels | {"cell": str(cell["cell"])}, cell


def _buses_by_name(status: Json) -> dict[str, Json]:
    """Prometheus refuses two series with the same labels, so a repeated name gets a number."""
    seen: Counter[str] = Counter()
    buses = {}
    for bus in status.get("buses", [status["bus"]]):  # A daemon of 0.1.1 may still be running.
        name = bus["name"]
        seen[name] += 1
        buses[name if seen[name] == 1 else f"{name} #{seen[name]}"] = bus
    return buses


def _value(row: Row, values: Json) -> float | None:
    value: Any = values.get(row.key) if row.key else 1
    return None if value is None else round(float(WORDS.get(value, value)) * row.to_base_unit, 9)


def _metric(row: Row, samples: list[tuple[Labels, float]]) -> Metric:
    name = f"bmsd_{row.name}"
    metric = Metric(name.removesuffix("_total"), row.help, "counter" if name.endswith("_total") else "gauge")
    for labels, value in samples:
        metric.add_sample(name, labels, value)
    return metric
