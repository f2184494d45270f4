"""Pylontech's high-voltage dialect, after its "CANBUS Protocol of High Voltage system" V1.18.

The frames are in dbc/pylontech-hv.dbc, and hold up to 6,553.5 V, 3,000 A and 65,535 Ah. bmsd answers each poll at once,
with 2 ms between frames. A real battery sends nothing else. But nothing bounds the time to the next poll, so once the
inverter has polled, a limit that falls is also sent unasked, in 0x422n, 0x428n and 0x421n. No inverter is known to mind
that, or to act on it.

A module's voltage must be under 65.535 V, so the cells are reported as the largest equal modules that fit: 96 NMC cells
are 8 modules of 12. The BMS temperature is the mean of the probes. The cycle count and a probe's module are sent as 0.
bmsd ignores the commands to sleep, wake and close, and refuses the request to stay closed without communication.

Owners report these settings for makes that usually take `byd`:
- Deye and Sunsynk: `name = "Deye"`, which also goes in 0x42En and 0x42Fn, and `soc_override = true`.
- Solis: `discharge_limit_is_negative = true` and `soc_override = true`.
- GoodWe: `discharge_limit_is_negative = true`.

Checked against captures: a Growatt's poll, and four frames of a real battery's answer at rest, which match byte for
byte (from bms-to-inverter's users); and 0x732n (an SC0500, on the EEVblog forum).
From documents and others' code only: the other frames and the current's sign, from V1.18, Battery-Emulator and diyBMS.
"""

from bmsd.bus.codec import Values
from bmsd.bus.link import Frame
from bmsd.core.control.battery import BatteryState
from bmsd.core.safety.protection import ABSENCES
from bmsd.devices.inverters.dialect import Dialect
from bmsd.devices.inverters.flags import (
    CHARGE_TEMPERATURE,
    CONTACTOR,
    TEMPERATURE,
    VOLTAGE_AND_CURRENT,
    raised,
    warnings_to_send,
)

READINGS = (
    "Measurements", "Limits", "Cells", "Temperatures", "Status", "Modules", "ModuleTemperatures", "Bars", "MoreFaults"
)  # fmt: skip
IDENTITY = ("Version", "Layout", "Name", "NameEnd")
DEYE_NAME = ("DeyeName", "DeyeNameEnd")  # Deye's edition of the protocol has the name among the readings.
URGENT = ("Limits", "Bars", "Measurements")
WANTS_READINGS, WANTS_IDENTITY = b"\x00", b"\x02"
YES = 0xAA  # The protocol's value for a flag that is set.
CHARGING, DISCHARGING, IDLE = 1, 2, 3
IDLE_C_RATE = 0.005
MAX_MODULE_V = 65.535
VERSION = bytes([1, 0, 2, 1, 1, 2])  # Hardware A 2.1 and software 1.2, as Battery-Emulator and diyBMS send.

_LIMIT_FLAGS = VOLTAGE_AND_CURRENT | TEMPERATURE | CHARGE_TEMPERATURE
_FAULT_FLAGS = CONTACTOR | {"Communication": set(ABSENCES)}


class PylontechHv(Dialect):
    """Answers the inverter's polls. Its commands to sleep, wake and close change nothing, so they are not read."""

    heard = ("Poll", "StayClosed")
    answers = True
    silent_after_s = 60.0

    def frame_id(self, name: str) -> int:
        return super().frame_id(name) + (0 if name == "Poll" else self.settings.address)

    def round(self, state: BatteryState, now_s: float, is_urgent: bool) -> list[Frame]:
        """A real battery only answers. But nothing bounds the time to the next poll, so a lower limit does not wait."""
        return self.frames(state, URGENT) if is_urgent else []

    def reply(self, frame_id: int, data: bytes, state: BatteryState, is_first: bool) -> list[Frame]:
        deye_name = DEYE_NAME if self.settings.name.lower().startswith("deye") else ()
        answers: dict[tuple[int, bytes], tuple[str, ...]] = {
            (self.frame_id("Poll"), WANTS_READINGS): READINGS + deye_name,
            (self.frame_id("Poll"), WANTS_IDENTITY): IDENTITY,
            (self.frame_id("StayClosed"), bytes([YES])): ("StayClosedAnswer",),
        }
        return self.frames(state, answers.get((frame_id, data[:1]), ()))  # A Growatt fills the reserved bytes.

    def _values(self, state: BatteryState) -> Values:
        values = super()._values(state) | self._identity(state) | _flags(state) | _module_extremes(state)
        for direction in ("Charge", "Discharge"):
            values[f"{direction}Barred"] = 0 if values[f"{direction}CurrentLimit"] else YES
        if self.settings.discharge_limit_is_negative:
            values["DischargeCurrentLimit"] *= -1
        return values | {"Activity": _activity(state), "Agrees": 0}  # Like diyBMS, it refuses StayClosed.

    def _identity(self, state: BatteryState) -> Values:
        name, size = self.settings.name.encode(), cells_per_module(state.series_cells, state.cell_max_v)
        modules, nominal_v, capacity_ah = state.series_cells // size, state.nominal_v, state.capacity_ah
        if layout := self.settings.layout:
            modules, size = layout.modules, layout.cells_per_module
            nominal_v, capacity_ah = layout.nominal_v, layout.capacity_ah
        return {
            "Version": VERSION,
            "Name": name[:8],
            "NameEnd": name[8:],
            "CellCount": modules * size,
            "ModuleCount": modules,
            "CellsPerModule": size,
            "NominalVoltage": nominal_v,
            "Capacity": capacity_ah,
        }


def cells_per_module(cells: int, cell_max_v: float) -> int:
    """The battery is reported as equal modules, the largest whose voltage fits its signal."""
    return max(size for size in range(1, cells + 1) if cells % size == 0 and size * cell_max_v <= MAX_MODULE_V)


def _module_extremes(state: BatteryState) -> Values:
    if not state.each_cell_v:
        return {}
    size, cell_v = cells_per_module(state.series_cells, state.cell_max_v), state.each_cell_v
    modules = [(sum(cell_v[start : start + size]), start // size + 1) for start in range(0, len(cell_v), size)]
    values: Values = {}
    for name, (module_v, number) in (("HighestModule", max(modules)), ("LowestModule", min(modules))):
        values |= {name: module_v, f"{name}Number": number}
    return values


def _activity(state: BatteryState) -> int:
    current_a = state.current_a or 0.0
    if abs(current_a) <= IDLE_C_RATE * state.capacity_ah:
        return IDLE
    return CHARGING if current_a > 0 else DISCHARGING


def _flags(state: BatteryState) -> Values:
    # A fault bit says nothing of a direction, so a one-way fault does not raise one.
    faults = (state.alarms - state.one_way).difference(*_LIMIT_FLAGS.values())
    return {
        **raised("Warning", _LIMIT_FLAGS, warnings_to_send(state)),
        **raised("Protection", _LIMIT_FLAGS, state.alarms),
        **raised("Fault", _FAULT_FLAGS, faults, "Other"),
    }
