"""The interface of every dialect, and the values that they have in common."""

import math
from collections.abc import Iterable

from bmsd.bus.codec import Field, Message, Values
from bmsd.bus.link import Frame
from bmsd.config.inverter import Inverter
from bmsd.core.control.battery import BatteryState
from bmsd.core.types import CHARGE, DISCHARGE
from bmsd.devices.dbc import shipped_dbc

LOWEST_SAFE_SOC_PCT = 1.0  # An inverter may round anything less to 0 %, and then charge from the grid.


class Dialect:
    """Encodes a `BatteryState` into frames. Every dialect's DBC has a message named Limits."""

    round_s = 1.0
    heard: tuple[str, ...] = ()  # The messages that the inverter sends.
    answers = False  # The inverter waits for answers, so one that works is always heard.
    silent_after_s = math.inf
    voltage_remedy = "check the number of cells"  # For a battery whose voltage the frames cannot hold.

    def __init__(self, settings: Inverter) -> None:
        self.settings = settings
        self.messages = self._read_messages()
        self.heard_ids = {self.frame_id(name) for name in self.heard}
        self.out_of_range: list[str] = []  # The signals whose values did not fit, in the last frames.

    def frame_id(self, name: str) -> int:
        return self.messages[name].base_id

    def round(self, state: BatteryState, now_s: float, is_urgent: bool) -> list[Frame]:
        """What is sent unasked, limits first. A round is urgent if the inverter must learn of a change at once."""
        return self.frames(state)

    def reply(self, frame_id: int, data: bytes, state: BatteryState, is_first: bool) -> list[Frame]:
        """The answer to one of the inverter's frames. `is_first` also holds for the first after a silence."""
        return []

    def frames(self, state: BatteryState, names: Iterable[str] | None = None) -> list[Frame]:
        """A frame is left out if a value is unknown or does not fit, since the inverter would act on a wrong one."""
        values = self._values(state)
        sent = {name: message for name, message in self.messages.items() if name not in self.heard}
        self.out_of_range = [
            name
            for message in sent.values()
            for name, field in message.fields.items()
            if not _fits(field, values.get(name))
        ]
        values |= dict.fromkeys(self.out_of_range)
        return [
            (self.frame_id(name), sent[name].encode(values))
            for name in (sent if names is None else names)
            if all(values.get(signal) is not None for signal in sent[name].fields)
        ]

    def _read_messages(self) -> dict[str, Message]:
        return shipped_dbc(self.settings.dialect)

    def _values(self, state: BatteryState) -> Values:
        """By signal. Each dialect adds its own."""
        sign = 1 if self.settings.charging_is_positive else -1
        soc_pct = _soc_to_send_pct(state) if self.settings.overrides_soc else state.soc_pct
        values: Values = {
            "ChargeVoltageLimit": state.charge_limit_v,
            "DischargeVoltageLimit": state.discharge_limit_v,
            "ChargeCurrentLimit": _rounded_down_a(state.charge_limit_a),
            "DischargeCurrentLimit": _rounded_down_a(state.discharge_limit_a),
            "ChargeNow": state.needs_charge,
            "FullChargeWanted": state.wants_full_charge,
            "Soc": soc_pct,
            "FineSoc": soc_pct,
            "Soh": 100 if state.soh_pct is None else state.soh_pct,  # No frame has a way to say "unknown".
            "Capacity": state.capacity_ah,
            "Voltage": state.voltage_v,
            "Current": state.current_a and sign * state.current_a,
            "Temperature": state.mean_temperature_c,
        }
        extremes = {("LowestCell", "HighestCell"): state.cells_v, ("Coldest", "Hottest"): state.temperatures_c}
        for names, pair in extremes.items():
            for name, (value, _, number) in zip(names, pair or (), strict=False):
                values |= {name: value, f"{name}Number": number}
        return values


def _soc_to_send_pct(state: BatteryState) -> float | None:
    """For an inverter that ignores a zero limit, and stops only for a battery that is full or empty."""
    if state.barred == CHARGE:
        return 100.0
    if _rounded_down_a(state.charge_limit_a):
        return 0.0 if state.barred == DISCHARGE else state.soc_pct
    return None if state.soc_pct is None else max(state.soc_pct, LOWEST_SAFE_SOC_PCT)


def _rounded_down_a(limit_a: float) -> float:
    return math.floor(10 * limit_a + 1e-6) / 10


def _fits(field: Field, value: float | bytes | None) -> bool:
    if value is None or isinstance(value, bytes):
        return True
    lowest, highest = field.span
    return lowest <= value <= highest
