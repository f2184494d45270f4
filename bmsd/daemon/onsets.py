"""When each fault and warning began, by the date. A latch keeps its date across a restart."""

from collections.abc import Callable, Mapping

from pydantic import TypeAdapter, ValidationError

from bmsd.core.controller import Controller
from bmsd.core.estimation.outliers.detector import CELL_HEALTH_WARNINGS
from bmsd.store.events import LATEST_UNIX_S
from bmsd.store.writer import Store

OnsetKey = tuple[str, str, str]  # The pack, the alarm's name, and for some alarms their subject.

STORED = ("", "latch_onsets")  # A list of [pack, name, unix_s].
_STORED_FORM = TypeAdapter(list[tuple[str, str, float]])


def onset_key(pack: str, name: str, subject: str = "") -> OnsetKey:
    """Only a warning of cell health can be active for several subjects at once."""
    return pack, name, subject if name in CELL_HEALTH_WARNINGS else ""


class Onsets:
    """This run's onsets are kept in monotonic time, since a Pi starts with the wrong date and sets it later."""

    def __init__(
        self,
        controllers: Mapping[str, Controller],
        store: Store,
        monotonic: Callable[[], float],
        wall: Callable[[], float],
    ) -> None:
        self._controllers, self._store, self._monotonic, self._wall = controllers, store, monotonic, wall
        self._began_s: dict[OnsetKey, float] = {}
        try:
            stored = _STORED_FORM.validate_python(store.recall(*STORED))
        except ValidationError:  # That only leaves a latch without its date.
            stored = []
        self._restored_unix_s = {
            onset_key(pack, name): unix_s for pack, name, unix_s in stored if 0 <= unix_s <= LATEST_UNIX_S
        }

    def note(self, key: OnsetKey) -> None:
        self._began_s[key] = self._monotonic()

    def unix_s(self, key: OnsetKey) -> float | None:
        if key in self._began_s:
            return round(self._wall() - (self._monotonic() - self._began_s[key]), 3)
        return self._restored_unix_s.get(key)

    def save(self) -> None:
        stored = [
            [pack, cause.name, unix_s]
            for pack, controller in self._controllers.items()
            for cause in controller.protection.latches
            if (unix_s := self.unix_s(onset_key(pack, cause.name))) is not None
        ]
        if stored != (self._store.recall(*STORED) or []):
            self._store.remember(*STORED, stored)
