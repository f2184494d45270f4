"""When each fault and warning began, by the date. A latch keeps its date across a restart."""

from collections.abc import Mapping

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
    """A date that was lost only leaves a latch without one, so a damaged value is passed over."""

    def __init__(self, controllers: Mapping[str, Controller], store: Store) -> None:
        self._controllers, self._store = controllers, store
        self.unix_s: dict[OnsetKey, float] = {}
        try:
            stored = _STORED_FORM.validate_python(store.recall(*STORED))
        except ValidationError:
            stored = []
        for pack, name, unix_s in stored:
            if (pack, name) in self._latched() and 0 <= unix_s <= LATEST_UNIX_S:
                self.unix_s[onset_key(pack, name)] = unix_s

    def note(self, key: OnsetKey, unix_s: float, is_latch: bool) -> None:
        self.unix_s[key] = round(unix_s, 3)
        if is_latch:
            latched = self._latched()
            stored = [[pack, name, at_s] for (pack, name, _), at_s in self.unix_s.items() if (pack, name) in latched]
            self._store.remember(*STORED, stored)

    def _latched(self) -> set[tuple[str, str]]:
        return {(pack, cause.name) for pack, each in self._controllers.items() for cause in each.protection.latches}
