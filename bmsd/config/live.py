"""The config in force, which a reload or a new poll period can replace while the daemon runs."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from bmsd.config.pack import Pack
from bmsd.config.root import Poll

T = TypeVar("T")


class LiveConfig:
    """One pack's settings. The pack's parts read them from here and keep no copy, so a reload tells none of them."""

    def __init__(self, pack: Pack, poll: Poll = Poll()) -> None:  # noqa: B008 (a Poll is immutable)
        self.replace(pack, poll)

    def replace(self, pack: Pack, poll: Poll) -> None:
        """The cells and the wiring must be the same as before."""
        self.pack, self.poll = pack, poll
        self._derived: dict[object, Any] = {}

    def derived(self, compute: Callable[["LiveConfig"], T]) -> T:
        """The result of `compute`, which is kept until the settings are replaced."""
        if compute not in self._derived:
            self._derived[compute] = compute(self)
        return cast(T, self._derived[compute])
