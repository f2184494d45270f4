"""Asks the daemon over its control socket. Standard library only, so that it starts quickly."""

import json
import socket
from pathlib import Path
from typing import Any

from bmsd.errors import UnreachableError, UserError

TIMEOUT_S = 5.0
SEE_LOG = "see its log with journalctl -u bmsd"

Json = dict[str, Any]


def ask(path: Path, command: str, **arguments: object) -> Json:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TIMEOUT_S)
            connection.connect(str(path))
            connection.sendall(json.dumps({"command": command} | arguments).encode() + b"\n")
            with connection.makefile("rb") as stream:
                reply: Json = json.loads(stream.readline())
    except PermissionError:
        raise UnreachableError(f"{path}: permission denied; join the bmsd group, or use sudo") from None
    except TimeoutError:
        raise UnreachableError(f"{path}: the daemon did not answer within {TIMEOUT_S:g} s; {SEE_LOG}") from None
    except ValueError:
        raise UnreachableError(
            f"no daemon answers at {path} (the reply was cut short); try again, or {SEE_LOG}"
        ) from None
    except OSError as error:
        why = error.strerror or error
        raise UnreachableError(f"no daemon answers at {path} ({why}); start it, or give its --socket") from None
    if "error" in reply:
        raise (UnreachableError if command == "status" else UserError)(reply["error"])
    return reply
