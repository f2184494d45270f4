"""The commands of the control socket that change something in a pack: reset, manual and remote."""

import asyncio
from collections.abc import Awaitable

from bmsd.client import Json
from bmsd.core.control.overrides import REMOTE_ORDERS
from bmsd.core.controller import Controller
from bmsd.core.types import Event
from bmsd.daemon.control_loop import ControlLoop
from bmsd.daemon.recorder import Recorder
from bmsd.errors import UserError, pack_error
from bmsd.store.writer import Store

REMOTE_EVENT_EVERY_S = 600.0
NO_ISOLATOR = "This does not replace pulling the service disconnect."


class Commands:
    """Each method takes a client's request, and returns the reply."""

    def __init__(self, control_loop: ControlLoop, recorder: Recorder, store: Store) -> None:
        self._control_loop, self._recorder, self._store = control_loop, recorder, store
        self._next_event_s: dict[tuple[str, str], float] = {}  # By pack and remote order.

    def reset(self, request: Json) -> Json:
        result: Json = {"reset": [], "kept": []}
        only = request.get("pack")
        for name, cause in self._recorder.reset_absent(only):
            result["reset"].append({"pack": name, "name": cause.name, "text": cause.text, "absent": True})
        is_only_absent = only is not None and result["reset"] and only not in self._control_loop.controllers
        controllers = {} if is_only_absent else self._addressed(request)
        for name, controller in controllers.items():
            ended, kept = controller.protection.reset()
            if controller.transfer:
                controller.transfer.retry()
            for cause in ended:
                self._recorder.record(name, Event("reset", cause.name, f"reset by an operator: {cause.text}", cause))
            for key, causes in (("reset", ended), ("kept", kept)):
                result[key] += [{"pack": name, "name": cause.name, "text": cause.text} for cause in causes]
        self._store.acknowledge_loss()
        return result

    def manual(self, request: Json) -> Json | Awaitable[Json]:
        order, texts = request.get("order"), []
        if order in ("lock-out", "unlock"):
            if request.get("value") is not None or request.get("duration_s") is not None:
                raise UserError("a lock-out takes no value and no time: it lasts until bmsd manual unlock")
            return self._lock_out(self._addressed(request)) if order == "lock-out" else self._unlock(request)
        controllers = self._addressed(request)
        if order != "auto" and len(controllers) > 1:
            raise pack_error(None, controllers)
        for name, controller in controllers.items():
            if order == "auto":
                events = controller.orders.end_all() + controller.control.remote.end_all()
            else:
                events = [controller.orders.give(order, request.get("value"), request.get("duration_s"))]
            for event in events:
                self._recorder.record(name, event)
                texts.append(f"{name}: {event.text}")
        return {"text": "\n".join(texts) or "no orders are active"}

    def remote(self, request: Json) -> Json:
        """An order from the network, through `bmsd serve`. A value of null or false ends it."""
        settings, order, value = self._control_loop.config.remote_control, request.get("order"), request.get("value")
        if not settings:
            raise UserError("remote control is off; add a [remote_control] table to the config")
        if order not in REMOTE_ORDERS:
            raise UserError(f"the remote orders are {', '.join(REMOTE_ORDERS)}")
        if not isinstance(request.get("pack"), str):
            raise UserError("a remote order names its pack")
        [(name, controller)] = self._addressed(request).items()
        orders, was_active = controller.control.remote, order in controller.control.remote
        if value is None or value is False:
            event = orders.end(order, "ended remotely") if was_active else None
        elif order == "charge-to-full":
            event = orders.give(order, None if value is True else value)
        else:
            event = orders.give(order, value, settings.lasts_s)
        # An automation may give an order every few seconds, which must not push the trips out of the stored events.
        now_s = asyncio.get_running_loop().time()
        if event and now_s >= self._next_event_s.get((name, order), now_s):
            self._next_event_s[name, order] = now_s + REMOTE_EVENT_EVERY_S
            self._recorder.record(name, event)
        return {"text": f"{name}: {event.text}" if event else "no such order is active"}

    def _lock_out(self, controllers: dict[str, Controller]) -> Awaitable[Json]:
        for name, controller in controllers.items():
            for event in controller.protection.lock_out():
                self._recorder.record(name, event)
        self._recorder.save()
        return self._confirm_lock_out(controllers)

    async def _confirm_lock_out(self, controllers: dict[str, Controller]) -> Json:
        """Someone is about to work on the pack, so the reply waits for the disk and for the relays."""
        await asyncio.to_thread(self._store.latch_file.flush)
        relay_s = max(controller.pack.delays.relay_s for controller in controllers.values())
        await asyncio.sleep(min(relay_s, 1.0) + self._control_loop.config.poll.period_s)
        lines = [f"{name}: {self._state_text(name, controller)}" for name, controller in controllers.items()]
        if not self._store.latch_file.is_saved:
            lines.append("WARNING: the lock-out could not be stored, so a restart may end it")
        return {"text": "\n".join([*lines, NO_ISOLATOR])}

    def _state_text(self, name: str, controller: Controller) -> str:
        pack, cycle = controller.pack, self._control_loop.latest
        if not pack.relays.fitted:
            return "locked out, but STILL LIVE: it has no relay, so bmsd can only send zero limits"
        if not cycle:
            return "locked out, but bmsd has only just started and has no readings"
        contacts, current_a = cycle.readings[name].contacts_closed, cycle.readings[name].current_a
        if current_a and abs(current_a) > pack.max_offset_a:
            return f"locked out, but STILL LIVE: {current_a:+.2f} A flows"
        if controller.control.cannot_disconnect:
            return "locked out, but STILL LIVE: it has a welded relay"
        if not pack.sensors.relay_feedback:
            return "locked out. Its relays are told to open, and have no feedback to confirm it"
        if contacts.get("precharge"):
            return "locked out, but STILL LIVE: the precharge relay is closed"
        if doubtful := [relay for relay in pack.relays.contactors if contacts.get(relay) is not False]:
            return (
                f"locked out, but it may be STILL LIVE: the {' and the '.join(doubtful)} relay is not seen to be open"
            )
        return "locked out, and its relays are seen to be open"

    def _unlock(self, request: Json) -> Json:
        only = request.get("pack")
        texts = [f"{name}: unlocked" for name, _ in self._recorder.reset_absent(only, lock_outs=True)]
        is_only_absent = texts and only is not None and only not in self._control_loop.controllers
        for name, controller in ({} if is_only_absent else self._addressed(request)).items():
            for event in controller.protection.unlock():
                self._recorder.record(name, event)
                texts.append(f"{name}: unlocked")
        return {"text": "\n".join(texts) or "nothing is locked out"}

    def _addressed(self, request: Json) -> dict[str, Controller]:
        controllers, only = self._control_loop.controllers, request.get("pack")
        if only is not None and only not in list(controllers):
            raise pack_error(only, controllers)
        return controllers if only is None else {only: controllers[only]}
