"""The flags that several dialects have, each with the faults that raise it.

Faults are sent as alarms, and warnings as warnings, except those of cell health, which are not sent. But an alarm can
stop an inverter altogether. So a fault that blocks only one direction zeroes that limit, and is sent like this:
- `sma`: as a warning, since SMA stands by on any alarm. A cold pack then still feeds the house.
- `pylontech`: as an alarm if it has its own flag (voltage and current), and otherwise as a warning. There is no general
  warning, so one with no flag is not sent. The communication-failure bit means only a lost node or reading.
- `victron`: as an alarm.
- `pylontech-hv`: as a protection bit if it has its own (voltage, current and temperature). 0x428n bars the direction.
- `byd` and `simpbms`: not at all, like every other fault.

`charge_limit_ignored` and `discharge_over_current` are always alarms, because they show that a limit is not obeyed. So
is a fault that keeps a single contactor open for both directions.
"""

from bmsd.core.control.battery import BatteryState
from bmsd.core.estimation.outliers.detector import CELL_HEALTH_WARNINGS

Flags = dict[str, set[str]]

VOLTAGE_AND_CURRENT: Flags = {
    "HighVoltage": {"cell_over_voltage", "cell_overcharged"},
    "LowVoltage": {"cell_under_voltage", "cell_too_deep"},
    "HighDischargeCurrent": {"discharge_over_current"},
    "HighChargeCurrent": {"charge_over_current", "charge_limit_ignored"},
}
TEMPERATURE: Flags = {
    "Hot": {"over_temperature", "cell_overheated", "cell_self_heating", "temperature_runaway", "part_over_temperature"},
    "Cold": {"under_temperature"},
}
CHARGE_TEMPERATURE: Flags = {
    "HotCharging": {"charge_over_temperature"},
    "ColdCharging": {"charge_under_temperature", "cold_charge_over_current"},
}
CONTACTOR: Flags = {
    "Contactor": {"relay_welded", "relay_stuck_open", "current_while_open", "precharge_failed", "outputs_dropped"}
}


def raised(prefix: str, flags: Flags, names: set[str], catch_all: str | None = None) -> dict[str, bool]:
    """Each flag's signal, and whether one of these faults raises it. A fault with no flag raises the catch-all."""
    signals = {prefix + flag: bool(names & causes) for flag, causes in flags.items()}
    if catch_all:
        signals[prefix + catch_all] = bool(names.difference(*flags.values()))
    return signals


def warnings_to_send(state: BatteryState) -> set[str]:
    """A cell's slow decline is for the owner. An inverter would show it for weeks, as a fault of some other kind."""
    return state.warnings - CELL_HEALTH_WARNINGS
