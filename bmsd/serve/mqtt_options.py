"""The MQTT options, and their checks. No message here repeats what may be a secret."""

import argparse
import contextlib
import hashlib
import os
import re
import socket
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from bmsd.errors import UserError

PASSWORD_VARIABLE = "BMSD_MQTT_PASSWORD"
PORTS = {"mqtt": 1883, "mqtts": 8883}
MIN_INTERVAL_S, MAX_INTERVAL_S = 0.5, 3600
MAX_CREDENTIAL_LENGTH = 16000  # The protocol allows 65,535 bytes.
# Two Pis often share a host name, and cloned cards share a machine ID too; the board's serial number differs.
IDENTITY_FILES = (Path("/etc/machine-id"), Path("/sys/firmware/devicetree/base/serial-number"))


@dataclass(frozen=True)
class Settings:
    """Where and how to publish."""

    host: str
    port: int
    tls: ssl.SSLContext | None
    user: str | None = field(repr=False)
    password: str | None = field(repr=False)
    gateway: str
    interval_s: float
    discovery_prefix: str | None


def add_mqtt_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("MQTT and Home Assistant").add_argument
    add("--mqtt", metavar="URL", help="publish to mqtt://HOST[:PORT], or with TLS to mqtts://HOST[:PORT]")
    add("--mqtt-user", metavar="NAME", help="the user name")
    add("--mqtt-password-file", type=Path, metavar="FILE", help=f"holds the password (default: ${PASSWORD_VARIABLE})")
    add("--mqtt-ca", type=Path, metavar="FILE", help="the CA to trust, as PEM (default: the system's)")
    add("--mqtt-cert", type=Path, metavar="FILE", help="a client certificate, as PEM")
    add("--mqtt-key", type=Path, metavar="FILE", help="its key, unless that is in the same file")
    add("--mqtt-id", metavar="ID", help="this gateway's name in topics (default: the host name and a hash)")
    add("--mqtt-interval", type=float, default=5.0, metavar="SECONDS", help="between states (default: %(default)g)")
    text = "Home Assistant's discovery prefix, or off (default: %(default)s)"
    add("--mqtt-discovery", default="homeassistant", metavar="PREFIX", help=text)


def settings_from(args: argparse.Namespace) -> Settings | None:
    if args.mqtt is None:
        others = (args.mqtt_user, args.mqtt_password_file, args.mqtt_ca, args.mqtt_cert, args.mqtt_key, args.mqtt_id)
        _require(not any(others), "the MQTT options need a broker; add --mqtt mqtt://HOST")
        return None
    scheme, host, port = _broker(args.mqtt)
    gateway = default_gateway(getattr(args, "socket", None)) if args.mqtt_id is None else args.mqtt_id
    password = _password(args.mqtt_password_file)
    _require(re.fullmatch(r"[A-Za-z0-9-]{1,64}", gateway), "--mqtt-id takes 1 to 64 letters, digits and hyphens")
    _require(
        MIN_INTERVAL_S <= args.mqtt_interval <= MAX_INTERVAL_S,
        f"--mqtt-interval takes {MIN_INTERVAL_S} to {MAX_INTERVAL_S} seconds",
    )
    _require(
        re.fullmatch(r"[\w-]+(/[\w-]+)*", args.mqtt_discovery),
        "--mqtt-discovery takes a topic such as homeassistant, or off",
    )
    _require(args.mqtt_user or password is None, "an MQTT password needs a user name; add --mqtt-user")
    _require(
        all(text.isprintable() and len(text) <= MAX_CREDENTIAL_LENGTH for text in (args.mqtt_user, password) if text),
        f"an MQTT user name or password is at most {MAX_CREDENTIAL_LENGTH} printable characters of UTF-8",
    )
    _require(args.mqtt_cert or not args.mqtt_key, "--mqtt-key needs --mqtt-cert")
    _require(scheme == "mqtts" or not (args.mqtt_ca or args.mqtt_cert), "certificates need TLS; use --mqtt mqtts://")
    return Settings(
        host=host,
        port=port,
        tls=_tls(args.mqtt_ca, args.mqtt_cert, args.mqtt_key) if scheme == "mqtts" else None,
        user=args.mqtt_user or None,
        password=password,
        gateway=gateway,
        interval_s=args.mqtt_interval,
        discovery_prefix=None if args.mqtt_discovery == "off" else args.mqtt_discovery,
    )


def default_gateway(control_socket: Path | None) -> str:
    """The same at each start. The socket tells two daemons on one machine apart."""
    host = socket.gethostname().partition(".")[0]
    digest = hashlib.sha256(os.fsencode(f"bmsd {host} {control_socket and control_socket.absolute()}"))
    for path in IDENTITY_FILES:
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return f"{re.sub(r'[^A-Za-z0-9]', '-', host)[:40]}-{digest.hexdigest()[:10]}"


def _broker(text: str) -> tuple[str, str, int]:
    remedy = f"give the user with --mqtt-user, and the password with --mqtt-password-file or ${PASSWORD_VARIABLE}"
    _require("@" not in text, f"--mqtt takes no credentials, since every user can read a command line; {remedy}")
    with contextlib.suppress(ValueError):
        url = urlsplit(text)
        has_more = url.path.strip("/") or url.query or url.fragment
        if url.scheme in PORTS and url.hostname and url.hostname.encode("idna") and url.port != 0 and not has_more:
            return url.scheme, url.hostname, url.port or PORTS[url.scheme]
    raise UserError("--mqtt takes mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")


def _password(path: Path | None) -> str | None:
    if path is None:
        return os.environ.get(PASSWORD_VARIABLE) or None
    # The path is never shown: argparse takes `--mqtt-password SECRET` as short for this option.
    try:
        with path.open(encoding="utf-8", errors="surrogateescape") as file:
            password = file.readline(MAX_CREDENTIAL_LENGTH + 1).rstrip("\n")
    except OSError as error:
        raise UserError(f"--mqtt-password-file: {error.strerror}; name a file that holds the password") from None
    _require(password, "--mqtt-password-file: its first line is empty")
    return password


def _tls(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise UserError(f"{ca}: {error.strerror}; --mqtt-ca takes a PEM certificate") from None
    if ca:  # From 3.13, Python would refuse a CA that states no key usage, as one made by mosquitto's manual does.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")  # Without a password, OpenSSL would prompt for one.
    except OSError as error:
        remedy = "--mqtt-cert and --mqtt-key take a PEM certificate and its key, with no passphrase"
        raise UserError(f"{cert}, {key or 'or its key'}: {error.strerror}; {remedy}") from None
    return context


def _require(condition: object, remedy: str) -> None:
    if not condition:
        raise UserError(remedy)
