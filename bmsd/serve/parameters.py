"""Query parameters, checked. Each refusal is a 400 that names its cause."""

import contextlib
from collections.abc import Collection

from aiohttp import web

from bmsd.store.queries import PACK_CHANNELS, SENSOR_CHANNEL

MAX_CHANNELS = 32
LATEST_UNIX_S = 10**10


class Parameters:
    def __init__(self, request: web.Request, *known: str) -> None:
        self._query = request.query
        for name in self._query:
            require(name in known, f"there is no parameter {name[:80]!r}; there are {', '.join(known)}")
            require(len(self._query.getall(name)) == 1, f"give {name} only once")

    def count(self, name: str, default: int, maximum: int) -> int:
        with contextlib.suppress(ValueError):
            if 1 <= (value := int(self._query.get(name, default))) <= maximum:
                return value
        raise web.HTTPBadRequest(text=f"{name} takes a whole number from 1 to {maximum}")

    def unix_s(self, name: str, default_s: float) -> float:
        with contextlib.suppress(ValueError):
            if 0 <= (value_s := float(self._query.get(name, default_s))) <= LATEST_UNIX_S:
                return value_s
        raise web.HTTPBadRequest(text=f"{name} takes seconds since 1970, from 0 to {LATEST_UNIX_S}")

    def channels(self) -> list[str]:
        names = self._query["channels"].split(",") if "channels" in self._query else PACK_CHANNELS
        require(len(names) <= MAX_CHANNELS, f"channels takes at most {MAX_CHANNELS} names")
        for name in names:
            remedy = f"there is no channel {name[:80]!r}; channels are {', '.join(PACK_CHANNELS)}, cellN_v and tempN_c"
            require(name in PACK_CHANNELS or SENSOR_CHANNEL.fullmatch(name), remedy)
        return names

    def pack(self, names: Collection[str]) -> str:
        name = self._query.get("pack", next(iter(names)) if len(names) == 1 else "")
        require(name in names, f"pack takes one of: {', '.join(names)}" if names else "no pack has any history yet")
        return name


def require(condition: object, remedy: str) -> None:
    if not condition:
        raise web.HTTPBadRequest(text=remedy)
