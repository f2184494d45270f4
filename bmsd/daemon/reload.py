"""Takes up an edited config between two steps of the cycle: all of it, or none."""

import asyncio
import contextlib
import json
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

from bmsd.client import Json
from bmsd.config.charging import Charging
from bmsd.config.load import load_config
from bmsd.config.outputs import Output
from bmsd.config.root import Config
from bmsd.core.control.reasons import listing
from bmsd.core.types import Event
from bmsd.daemon.control_loop import ControlLoop
from bmsd.daemon.recorder import Recorder
from bmsd.errors import UserError

# A pack's tables and keys that can change while it runs. Any other, and so any new one, needs a restart.
LIVE = {
    "limits",
    "delays",
    "balancing",  # "active" comes and goes with the transfer table, which cannot.
    "relays.precharge_pct",
    "relays.precharge_tries",
    "sensors.temperatures_may_fail",
    "sensors.probes",
    "sensors.current_offset_max_a",
    *(f"charging.{key}" for key in Charging.model_fields if key != "node"),
    "soc_limits",
    "sim",
}
LIVE_OF_AN_OUTPUT = Output.model_fields.keys() - {"gpio", "active_low", "node_spare", "signal"}
MAX_LISTED = 20
MAX_FILE_BYTES = 100_000  # The thread that parses it shares the interpreter with the cycle.


class Change(NamedTuple):
    """One key that differs between two configs, with its new value."""

    key: tuple[str, ...]
    value: Any

    @property
    def name(self) -> str:
        return ".".join(self.key)

    @property
    def is_live(self) -> bool:
        if self.key[0] != "packs":
            return self.key[:2] == ("inverter", "sim")
        in_pack = self.key[2:]
        if in_pack[0] == "outputs":
            return len(in_pack) == 3 and in_pack[2] in LIVE_OF_AN_OUTPUT
        return ".".join(in_pack[:1]) in LIVE or ".".join(in_pack[:2]) in LIVE

    def __str__(self) -> str:
        return f"{self.name} unset" if self.value is None else f"{self.name} = {json.dumps(self.value):.80}"


class Reloader:
    """Reads the config in a thread, and hands it to the control loop if every change can be taken up live."""

    def __init__(self, path: Path, config: Config, control_loop: ControlLoop, recorder: Recorder) -> None:
        """`config` is as the file gave it, before the control loop lengthened its period for a slow link."""
        self._path, self._config = path, config
        self._control_loop, self._recorder = control_loop, recorder
        self._turn = asyncio.Lock()
        self._tasks: set[asyncio.Task[Json]] = set()
        self._next: asyncio.Task[Json] | None = None
        self._last_outcome = ""
        self._repeats = 0

    def request(self) -> asyncio.Task[Json]:
        """The reply is for the control socket. All who ask during one reload share the next."""
        if self._next is None:
            self._next = asyncio.create_task(self._reload())
            self._tasks.add(self._next)
            self._next.add_done_callback(self._tasks.discard)
        return self._next

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _reload(self) -> Json:
        async with self._turn:
            self._next = None
            try:
                config, changes = await _in_a_thread(self._read)
                self._control_loop.reload(config)
            except UserError as error:
                text = f"not reloaded, so the old config stays in force: {error}"
                if self._is_new_outcome(text):
                    self._recorder.warn("reload", text.replace("\n", "; "))
                return {"error": text}
            self._config = config
            text = f"reloaded {self._path}: {listing(changes, MAX_LISTED) if changes else 'nothing has changed'}"
            self._recorder.problems.pop("reload", None)
            if self._is_new_outcome(text) or changes:
                self._recorder.record("", Event("command", "reload", text))
            return {"text": text}

    def _is_new_outcome(self, outcome: str) -> bool:
        """A repeat is only counted, or a storm of signals would push the trips out of the stored events."""
        if outcome == self._last_outcome:
            self._repeats += 1
            return False
        self.record_repeats()
        self._last_outcome = outcome
        return True

    def record_repeats(self) -> None:
        if self._repeats:
            text = f"repeats of the last reload, with the same outcome: {self._repeats}"
            self._repeats = 0
            self._recorder.record("", Event("result", "reload", text))

    def _read(self) -> tuple[Config, list[Change]]:
        with contextlib.suppress(OSError):  # Loading it says why it cannot be read.
            if self._path.stat().st_size > MAX_FILE_BYTES:
                raise UserError(f"{self._path}: a file of more than {MAX_FILE_BYTES:,} bytes needs a restart")
        config, names = load_config(self._path), list(self._config.packs)
        if list(config.packs) != names:  # Their order numbers them, and says whose turn is first.
            raise UserError(f"{self._path}: the packs are no longer {', '.join(names)}, which needs a restart")
        changes = list(_changes(self._config.model_dump(mode="json"), config.model_dump(mode="json")))
        if fixed := [change.name for change in changes if not self._can_take_up(change, config)]:
            raise UserError(f"{self._path}: a change of {listing(fixed, MAX_LISTED)} needs a restart")
        return config, changes

    def _can_take_up(self, change: Change, config: Config) -> bool:
        """A cell that waits for calibration may gain it. Any other's reading would jump, as it does on a loose wire."""
        if change.key[2:] != ("calibration",):
            return change.is_live
        name, cycle = change.key[1], self._control_loop.latest
        waiting = cycle.readings[name].uncalibrated_v if cycle else {}
        before, after = (
            {entry.cell: entry for entry in each.packs[name].calibration if entry.cell not in waiting}
            for each in (self._config, config)
        )
        return before == after


def _changes(old: Any, new: Any, key: tuple[str, ...] = ()) -> Iterator[Change]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes(old.get(name), new.get(name), (*key, name))
    elif old != new:
        yield Change(key, new)


def _in_a_thread(read: Callable[[], tuple[Config, list[Change]]]) -> asyncio.Future[tuple[Config, list[Change]]]:
    """Unlike one of asyncio's, this thread cannot keep the daemon from stopping if the disk hangs."""
    outcome: Future[tuple[Config, list[Change]]] = Future()
    outcome.set_running_or_notify_cancel()

    def work() -> None:
        try:
            outcome.set_result(read())
        except UserError as error:
            outcome.set_exception(error)
        except Exception as error:
            outcome.set_exception(UserError(f"an internal error, {error!r}"))

    threading.Thread(target=work, daemon=True).start()
    return asyncio.wrap_future(outcome)
