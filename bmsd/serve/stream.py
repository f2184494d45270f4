"""Server-sent events. Nothing is queued: a slow client skips to the latest status, and a stuck one is dropped."""

import asyncio
import contextlib
import socket

from aiohttp import web

from bmsd.client import Json
from bmsd.serve.watcher import Watcher

MAX_CLIENTS = 100
STUCK_AFTER_S = 5.0
SEND_BUFFER_BYTES = 32_768  # The kernel would otherwise keep megabytes of old news for each stuck client.


class Stream:
    """Sends each new status to every connected browser."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._message = b""
        self._clients: set[asyncio.Event] = set()
        watcher.observers.append(self._announce)

    async def handle(self, request: web.Request) -> web.StreamResponse:
        if len(self._clients) >= MAX_CLIENTS:
            raise web.HTTPServiceUnavailable(text=f"the stream already has its {MAX_CLIENTS} clients; try again later")
        # The second header keeps nginx from holding events back.
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        if (transport := request.transport) is None:
            return response
        has_news = asyncio.Event()
        self._clients.add(has_news)
        try:
            with contextlib.suppress(OSError):  # That includes TimeoutError.
                transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
                await response.prepare(request)
                while True:
                    has_news.clear()
                    async with asyncio.timeout(STUCK_AFTER_S):
                        await response.write(self._message)
                    await has_news.wait()
        finally:
            self._clients.remove(has_news)
            transport.abort()  # Closing would wait for the client to read.
        return response

    def _announce(self, _status: Json | None) -> None:
        is_live, document = self._watcher.document()
        self._message = f"event: {'status' if is_live else 'unreachable'}\ndata: {document}\n\n".encode()
        for has_news in self._clients:
            has_news.set()
