"""An operator's manual overrides, which the JSON calls orders. Each expires, and none can widen what is allowed."""

from typing import Any

from bmsd.config.live import LiveConfig
from bmsd.config.outputs import MIN_SOC_WINDOW_PCT
from bmsd.core.types import BOTH, Event, Permit
from bmsd.errors import UserError

MAX_DURATION_S = 7 * 86_400
MAX_CYCLES = 100
OPERATOR_HOLD = "held open by an operator"

# For each override: its default duration in seconds, and its text.
OVERRIDES = {
    "hold-charge": (3600, "hold charging off"),
    "hold-discharge": (3600, "hold discharging off"),
    "bleed": (600, "bleed cell {}"),
    "balance": (3600, "balance now"),
    "charge-current": (3600, "charge at {} A or less"),
    "discharge-current": (3600, "discharge at {} A or less"),
    "ceiling": (3600, "charge to {} % at most"),
    "charge-to-full": (86_400, "charge to full once"),
    "cycle": (MAX_DURATION_S, "cycle the pack {} times"),
}
REMOTE_ORDERS = ("charge-current", "discharge-current", "ceiling", "charge-to-full")


class ManualOverrides:
    """One pack's overrides, each with its value and the time that it has left."""

    def __init__(self, live: LiveConfig, giver: str = "operator") -> None:
        self._live, self._giver = live, giver
        self._values: dict[str, Any] = {}
        self._left_s: dict[str, float] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def permits(self) -> list[Permit]:
        if not self._values:
            return []
        permits = [Permit(BOTH - {held}, OPERATOR_HOLD) for held in sorted(BOTH) if f"hold-{held}" in self]
        if "charge-current" in self:
            permits.append(Permit(BOTH, self._text("charge-current"), max_charge_a=self.value("charge-current")))
        if "discharge-current" in self:
            permits.append(
                Permit(BOTH, self._text("discharge-current"), max_discharge_a=self.value("discharge-current"))
            )
        return permits

    def value(self, name: str) -> Any:
        return self._values.get(name)

    def listing(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "value": value, "left_s": round(self._left_s[name], 1), "text": self._text(name)}
            for name, value in self._values.items()
        ]

    def give(self, name: object, value: Any = None, duration_s: Any = None) -> Event:
        """The arguments come straight from a client."""
        if not isinstance(name, str) or name not in OVERRIDES:
            raise UserError(f"the orders are {', '.join(OVERRIDES)}, auto, lock-out and unlock")
        duration_s = OVERRIDES[name][0] if duration_s is None else duration_s
        if not _is_within(duration_s, 1, MAX_DURATION_S):
            raise UserError(f"an order lasts from 1 to {MAX_DURATION_S} seconds")
        self._check(name, value)
        self._values[name], self._left_s[name] = value, duration_s
        return Event("command", name, f"{self._giver}: {self._text(name)}, for up to {duration_s:g} s")

    def _check(self, name: str, value: Any) -> None:
        pack = self._live.pack
        ranges = {
            "bleed": ("the cell", (int,), 1, pack.all_cells),
            "charge-current": ("the current", (int, float), 0, pack.limits.charge_max_a),
            "discharge-current": ("the current", (int, float), 0, pack.limits.discharge_max_a),
            "ceiling": ("the ceiling", (int, float), pack.soc_limits.min_pct + MIN_SOC_WINDOW_PCT, 100),
            "cycle": ("the number of cycles", (int,), 1, MAX_CYCLES),
        }
        if name in ranges:
            what, types, low, high = ranges[name]
            if type(value) not in types or not _is_within(value, low, high):
                raise UserError(f"{what} must be from {low:g} to {high:g}")
        elif value is not None:
            raise UserError(f"{name} takes no value")
        if name == "cycle" and pack.charging and pack.relays.wiring != "separate":
            raise UserError("cycling needs separate charge and discharge relays")
        if name == "cycle" and not pack.charging:
            raise UserError("cycling needs bmsd to control the charger; add a charging table to this pack")

    def end(self, name: str, why: str) -> Event:
        event = Event("command", name, f"{why}: {self._text(name)}")
        del self._values[name], self._left_s[name]
        return event

    def end_all(self) -> list[Event]:
        return [self.end(name, "ended by an operator") for name in list(self._values)]

    def step(self, elapsed_s: float) -> list[Event]:
        events = []
        for name in list(self._left_s):
            self._left_s[name] -= elapsed_s
            if self._left_s[name] <= 0:
                events.append(self.end(name, "expired"))
        return events

    def _text(self, name: str) -> str:
        return OVERRIDES[name][1].format(self._values[name])


def _is_within(value: Any, low: float, high: float) -> bool:
    return type(value) in (int, float) and low <= value <= high
