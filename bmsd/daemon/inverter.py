"""Sends the inverter its frames. Only a cycle starts a round, so they stop when the cycle does."""

import asyncio
import math

from bmsd.bus.interfaces import link_for
from bmsd.bus.link import Link
from bmsd.client import Json
from bmsd.config.root import Config
from bmsd.core.control.battery import Battery, BatteryState
from bmsd.core.types import BOTH, Directions
from bmsd.daemon.control_loop import ControlLoop, Cycle
from bmsd.devices.inverter import Dialect

ROUND_S, SPACING_S = 1.0, 0.02
STALE_AFTER_S = 1.0
SILENT_AFTER_S = 10.0
# A smaller fall of a current limit waits for the next round. The limits are 10 % under the trips, which covers it.
URGENT_FALL = 0.05
LIMIT_STEP_A = 0.1


def inverter_link_for(config: Config) -> Link | None:
    """None unless there is an inverter on a bus of its own."""
    return link_for(config.inverter_can, "inverter") if config.inverter_can else None


class InverterPort:
    """Starts a round of frames every second, and at once when a current limit falls."""

    def __init__(self, control_loop: ControlLoop, link: Link) -> None:
        """`link` may be the master's own."""
        assert control_loop.config.inverter
        self._control_loop = control_loop
        self._settings, self._link = control_loop.config.inverter, link
        controls = {name: controller.control for name, controller in control_loop.controllers.items()}
        self._dialect, self._battery = Dialect(self._settings), Battery(self._settings, controls)
        self._loop = asyncio.get_running_loop()
        self._due_s = self._round_s = self._heard_s = -math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._unsent: dict[int, bytes] = {}  # what is left of the round, by ID
        self._state: BatteryState | None = None
        self._pass_on, link.on_frame = link.on_frame, self._on_frame

    @property
    def problem(self) -> str | None:
        if self._link.problem:
            return f"the inverter's bus: {self._link.problem}"
        if signals := ", ".join(self._dialect.out_of_range):
            return f"the inverter is not sent {signals}: the value is beyond what its frame can hold"
        # Not every inverter sends a heartbeat, so only one that stops is a problem.
        has_stopped = SILENT_AFTER_S < self._loop.time() - self._heard_s < math.inf
        return "the inverter's heartbeat has stopped" if has_stopped else None

    def observe(self, cycle: Cycle) -> None:
        if cycle.now_s < self._due_s - 1e-6 and not self._has_a_limit_fallen(cycle):
            return
        elapsed_s = cycle.now_s - self._round_s if self._state else 0.0
        self._due_s = max(min(self._due_s, cycle.now_s) + ROUND_S, cycle.now_s + ROUND_S - 0.2)
        self._round_s = cycle.now_s
        self._state = self._battery.step(cycle.decisions, elapsed_s)
        self._link.maintain()
        frames = dict(self._dialect.frames(self._state))
        # The limits go first, and then whatever an interrupted round has not sent, so that no frame is starved.
        order = [*list(frames)[:1], *self._unsent, *frames]
        self._unsent = {frame_id: frames[frame_id] for frame_id in order if frame_id in frames}
        if not self._timer:
            self._send_next()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def status(self) -> Json:
        state, age_s = self._state, self._loop.time() - self._heard_s
        limits = ("charge_limit_v", "charge_limit_a", "discharge_limit_a", "discharge_limit_v")
        return {
            "dialect": self._settings.dialect,
            "heartbeat_age_s": round(age_s, 1) if age_s < math.inf else None,
            **{name: state and round(getattr(state, name), 2) for name in limits},
            "blocked_by": self._blocking_packs(),
        }

    def _blocking_packs(self) -> list[Json]:
        """Those that keep the other packs from working. A pack on its own keeps none, and its faults say enough."""
        cycle = self._control_loop.latest
        if not cycle or len(cycle.decisions) == 1:
            return []
        return [
            {"pack": name, "blocks": sorted(directions), "text": self._explain(cycle, name, directions)}
            for name, directions in self._battery.blocked_by(cycle.decisions).items()
        ]

    def _explain(self, cycle: Cycle, name: str, directions: Directions) -> str:
        control = self._control_loop.controllers[name].control
        how = "is still connected"
        if control.connection.cannot_disconnect:
            how = "has a welded relay" if control.pack.relays.fitted else "has no relay"
        why_open = cycle.decisions[name].why_open
        reasons = [why for relay, why in why_open.items() if relay == "main" or relay in directions]
        reasons += [permit.reason for permit in cycle.readings[name].permits]
        limits = "both limits are" if directions == BOTH else f"the {min(directions)} limit is"
        return (
            f"{limits} zero for all packs, because pack {name} must stop ({reasons[0]}) and {how}. "
            f"To run without it, open its breaker, remove pack {name} from the config, and restart bmsd"
        )

    def _has_a_limit_fallen(self, cycle: Cycle) -> bool:
        assert self._state
        for direction, told_a in (("charge", self._state.charge_limit_a), ("discharge", self._state.discharge_limit_a)):
            if told_a >= LIMIT_STEP_A:
                limit_a = self._battery.limit_a(cycle.decisions, direction)
                if limit_a < LIMIT_STEP_A or told_a - limit_a > max(URGENT_FALL * told_a, LIMIT_STEP_A):
                    return True
        return False

    def _send_next(self) -> None:
        self._timer = None
        if self._unsent and self._loop.time() < self._round_s + STALE_AFTER_S:
            frame_id = next(iter(self._unsent))
            self._link.send(frame_id, self._unsent.pop(frame_id))
            self._timer = self._loop.call_later(SPACING_S, self._send_next)

    def _on_frame(self, frame_id: int, data: bytes) -> None:
        if frame_id == self._dialect.heartbeat_id:
            self._heard_s = self._loop.time()
        self._pass_on(frame_id, data)
