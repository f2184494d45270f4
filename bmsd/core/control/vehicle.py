"""A vehicle's modes, which follow its key and its charge plug.

    off -> drive  -> stopping -> off
        -> charge -> stopping -> off

The plug wins over the key, so the vehicle cannot start while it is plugged in. A broken key wire or a false plug signal
must not cut the power at speed, so a drive ends only once its current has stopped. While stopping, both limits are
zero and the contactors are still closed, so that they open with no current.
"""

from collections.abc import Set
from dataclasses import replace
from typing import Literal

from bmsd.config import vehicle as config
from bmsd.config.live import LiveConfig
from bmsd.core.safety.debounce import DebounceTimer
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Event, Finding, Permit, Readings, Subject

Mode = Literal["off", "drive", "charge", "stopping"]

INPUT_DEBOUNCE_S = 0.5
MIN_STOPPING_S = 1.0  # The motor controller and the charger get this long to hear of the zero limits.
DRIVE_AWAY_S = 0.5  # A discharge of this length, with the key on and the plug in, opens the contactors.
STOPPED_C_RATE = 0.05
REDUCED_FRACTION = 0.4  # A discharge limit under this much of `discharge_max_a` raises a warning.
KEY, PLUG, VEHICLE = Subject("key"), Subject("plug"), Subject("vehicle")


class Vehicle:
    """The state machine of those modes. Its permit says what the pack may do in each."""

    def __init__(self, live: LiveConfig, settings: config.Vehicle) -> None:
        self._live, self._settings = live, settings
        self._stopped_a = settings.stopped_below_a or max(STOPPED_C_RATE * live.pack.capacity_ah, live.pack.deadband_a)
        self.mode: Mode = "off"
        self._last_mode: Mode = "off"
        self._entered_s = 0.0
        self._key_on: bool | None = None
        self._plugged_in: bool | None = None
        self._is_flowing = False
        self._tried_to_drive_away = False
        self._asked: Mode = "off"  # What the inputs ask for, once they have been steady for the debounce time.
        self._sampled: Mode = "off"
        self._steady_timer = DebounceTimer()
        self._stopped_timer = DebounceTimer()
        self._parked_timer = DebounceTimer()
        self._drive_away_timer = DebounceTimer()

    def step(self, readings: Readings, current_a: float | None, outputs: Set[str], now_s: float) -> Event | None:
        """Returns an event if the mode has changed. `outputs` are those of the last cycle."""
        self._key_on, self._plugged_in = readings.key_on, readings.plugged_in
        is_closed = not outputs.isdisjoint(self._live.pack.relays.carrying)
        # An unknown current behind a closed contactor may be the motor's.
        is_discharging = is_closed and (current_a is None or current_a < -self._stopped_a)
        is_charging = is_closed and current_a is not None and current_a > self._stopped_a
        self._is_flowing = is_discharging or is_charging
        stopped_for_s = self._stopped_timer.step(not self._is_flowing, now_s)
        self._watch_for_driving_away(is_discharging and current_a is not None, now_s)
        self._debounce_inputs(now_s)
        # No single broken wire shows both, so the vehicle is parked, and any current is a heater's.
        parked_for_s = self._parked_timer.step(self._key_on is False and bool(self._plugged_in), now_s)
        if parked_for_s >= self._settings.stopped_for_s:
            stopped_for_s = parked_for_s
            is_discharging = False

        mode = self._next_mode(stopped_for_s, is_discharging, now_s - self._entered_s)
        if mode == self.mode:
            return None
        self._last_mode, self.mode = self.mode, mode
        self._entered_s = now_s
        return Event("command", "vehicle", f"the vehicle's mode is now {mode}")

    def _watch_for_driving_away(self, is_discharging: bool, now_s: float) -> None:
        """One contactor must stay closed for the charge, and a motor controller may ignore its limit and its enable."""
        could_drive = bool(self._plugged_in) and self._key_on is not False
        lasted_s = self._drive_away_timer.step(self.mode == "charge" and could_drive and is_discharging, now_s)
        self._tried_to_drive_away = could_drive and (self._tried_to_drive_away or lasted_s >= DRIVE_AWAY_S)

    def _debounce_inputs(self, now_s: float) -> None:
        sampled: Mode = "off"
        if self._plugged_in and not self._tried_to_drive_away:
            sampled = "charge"
        elif self._key_on and self._plugged_in is False:
            sampled = "drive"
        if self._steady_timer.step(sampled == self._sampled, now_s) >= INPUT_DEBOUNCE_S or self._tried_to_drive_away:
            self._asked = sampled
        self._sampled = sampled

    def _next_mode(self, stopped_for_s: float, is_discharging: bool, lasted_s: float) -> Mode:
        if self._tried_to_drive_away:
            return "off"
        if self.mode == "off":
            may_start = lasted_s >= INPUT_DEBOUNCE_S and self._sampled == self._asked
            return self._asked if may_start else "off"
        if self.mode == "stopping":
            has_stopped = not self._is_flowing and lasted_s >= MIN_STOPPING_S
            # A charger or a heater that ignores its limit is cut off. A motor that has started again is not.
            is_driving_on = self.may_be_moving and is_discharging
            is_overdue = lasted_s >= self._live.pack.delays.current_stop_s and not is_driving_on
            return "off" if has_stopped or is_overdue else "stopping"
        may_end = self.mode == "charge" or stopped_for_s >= self._settings.stopped_for_s
        return "stopping" if self._asked != self.mode and may_end else self.mode

    @property
    def may_be_moving(self) -> bool:
        return self.mode == "drive" or (self.mode == "stopping" and self._last_mode == "drive")

    @property
    def permit(self) -> Permit:
        if self.mode == "off":
            return Permit(NEITHER, self._why_off)
        if self.mode == "stopping":
            return Permit(NEITHER, "the vehicle is switching off", opens_relays=False)
        if self.mode == "charge":
            has_own_relay = self._live.pack.relays.wiring == "separate"
            return Permit(CHARGE, "the charge plug is in", opens_relays=has_own_relay)
        if self._asked == "charge":  # A charge that began now would keep the drive from ever ending.
            return Permit(DISCHARGE, "the charge plug is in, and the drive has not ended", opens_relays=False)
        return Permit(BOTH, "the vehicle is being driven")

    @property
    def _why_off(self) -> str:
        if self._tried_to_drive_away:
            return "the vehicle drew current while plugged in; unplug it, or turn the key off"
        if self._key_on is None or self._plugged_in is None:
            return "the key or the plug input has no reading"
        return "the vehicle is starting" if self._key_on or self._plugged_in else "the key is off"

    def findings(self, discharge_limit_a: float | None) -> list[Finding]:
        if self._tried_to_drive_away:
            return [Finding("plugged_in_while_driving", PLUG, remark=self._why_off)]
        if self.mode != "drive":
            return []
        findings = []
        # A driver who parks and at once turns the key off, or plugs in, gets no warning.
        if self._asked == "charge" and self._is_flowing:
            remark = "the plug input is on during a drive. The pack opens once the current has stopped"
            findings.append(Finding("plugged_in_while_driving", PLUG, remark=remark))
        if self._asked == "off" and self._is_flowing:
            findings.append(Finding("key_off_while_driving", KEY))
        reduced_a = REDUCED_FRACTION * self._live.pack.limits.discharge_max_a
        if discharge_limit_a is not None and discharge_limit_a < reduced_a:
            findings.append(Finding("power_reduced", VEHICLE, discharge_limit_a))
        return findings

    def without_absent_charger(self, readings: Readings) -> Readings:
        """An on-board charger has no power unless the vehicle is plugged in, so its silence is then no warning."""
        lost = readings.findings.get("accessory_lost")
        if not lost or self.mode == "charge":
            return readings
        others = {subject: value for subject, value in lost.items() if "charger" not in str(subject)}
        return replace(readings, findings=readings.findings | {"accessory_lost": others})
