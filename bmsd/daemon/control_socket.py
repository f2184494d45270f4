"""The control socket: one line of JSON in, one line out, and the connection ends."""

import asyncio
import contextlib
import json
import pwd
import socket
import struct
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

from bmsd.client import Json
from bmsd.errors import UserError

MAX_REQUEST_BYTES = 4096
MAX_CLIENTS = 32
NETWORK_USER = "bmsd-serve"
# That user faces the network, so it may give only these. The second is refused unless the config allows it.
NETWORK_COMMANDS = ("status", "remote")
CREDENTIALS = struct.Struct("iII")  # The peer's pid, uid and gid.

Handlers = Mapping[str, Callable[[Json], Json | Awaitable[Json]]]


def answer(line: bytes, handlers: Handlers) -> Json | Awaitable[Json]:
    try:
        if len(line) > MAX_REQUEST_BYTES:
            raise UserError(f"a request is at most {MAX_REQUEST_BYTES} bytes")
        try:
            request = json.loads(line)
        except (ValueError, RecursionError):
            request = None
        if not isinstance(request, dict) or not isinstance(request.get("command"), str):
            raise UserError('a request is one line of JSON, such as {"command": "status"}')
        if request["command"] not in handlers:
            raise UserError(f"not a command that this user can give; use {', '.join(handlers)}")
        return handlers[request["command"]](request)
    except UserError as error:
        return {"error": str(error)}


class ControlSocket:
    """Whoever is in the file's group may use it. Call only while holding the path's lock."""

    def __init__(self, path: Path, handlers: Handlers) -> None:
        self._path, self._handlers = path, handlers
        self._loop = asyncio.get_running_loop()
        self._clients: dict[socket.socket, asyncio.Task[None]] = {}
        try:
            self._network_uid: int | None = pwd.getpwnam(NETWORK_USER).pw_uid
        except KeyError:
            self._network_uid = None
        if path.exists() and not path.is_socket():
            raise UserError(f"{path} exists and is not a socket; choose another path with --socket")
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            path.unlink(missing_ok=True)
            self._listener.bind(str(path))
            path.chmod(0o660)  # Nobody can connect before listen().
            self._listener.listen(4 * MAX_CLIENTS)
        except OSError as error:
            self._listener.close()
            raise UserError(f"{path}: {error.strerror or error}; choose another path with --socket") from None
        self._loop.add_reader(self._listener, self._accept)

    def close(self) -> None:
        self._loop.remove_reader(self._listener)
        self._listener.close()
        for task in self._clients.values():
            task.cancel()
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _accept(self) -> None:
        """One client for each turn of the loop, so that a crowd cannot get ahead of the cycle."""
        try:
            client, _ = self._listener.accept()
        except OSError:
            return
        client.setblocking(False)
        # The oldest makes room, so idle clients can neither pile up nor lock others out.
        if len(self._clients) >= MAX_CLIENTS:
            self._clients.pop(next(iter(self._clients))).cancel()
        task = self._clients[client] = self._loop.create_task(self._serve(client))
        task.add_done_callback(lambda _: self._forget(client))

    def _forget(self, client: socket.socket) -> None:
        self._clients.pop(client, None)
        client.close()

    async def _serve(self, client: socket.socket) -> None:
        with contextlib.suppress(OSError):
            received = b""
            while b"\n" not in received and len(received) <= MAX_REQUEST_BYTES:
                if not (chunk := await self._loop.sock_recv(client, MAX_REQUEST_BYTES + 1)):
                    break
                received += chunk
            _, uid, _ = CREDENTIALS.unpack(client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, CREDENTIALS.size))
            handlers = self._handlers
            if uid == self._network_uid:
                handlers = {name: handler for name, handler in handlers.items() if name in NETWORK_COMMANDS}
            reply = answer(received.partition(b"\n")[0], handlers)
            if isinstance(reply, Awaitable):
                reply = await asyncio.shield(reply)  # The work goes on if this client is dropped.
            await self._loop.sock_sendall(client, json.dumps(reply).encode() + b"\n")
