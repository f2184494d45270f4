"""Fits the files in systemd/ to this installation, and starts the service."""

import grp
import os
import pwd
import re
import subprocess
import sys
from pathlib import Path

from pydantic import BaseModel

import bmsd
from bmsd.bus.adapter import SERIAL_INTERFACES
from bmsd.bus.socketcan import LINKS
from bmsd.config.custom_device import Dbc
from bmsd.config.document import load
from bmsd.config.root import Can, Config
from bmsd.daemon.gpio import chip_path
from bmsd.errors import UserError
from bmsd.paths import DEFAULT_CONFIG, SHIPPED
from bmsd.serve_extra import EXTRA_HINT, has_extra

HIDDEN_FROM_THE_SERVICE = ("/home", "/root", "/tmp", "/var/tmp", "/run/user")
PLAIN_PATH = re.compile(r"[\w./+-]+")  # Anything else means something in a unit file.
SYSTEMD = Path("/run/systemd/system")
SERVE_UNIT = Path("/etc/systemd/system/bmsd-serve.service")
SERVE_OPTIONS = Path("/etc/bmsd/serve.env")
CAN_LINK_TYPE = "280"  # ARPHRD_CAN
NETWORK_FILES = ("80-bmsd-can0-gs_usb.network", "80-bmsd-can0.network")  # networkd takes the first that matches.
IP_INTERFACES = ("socketcand", "udp_multicast")


class _PackFiles(BaseModel):
    """The one key of a pack that names a file."""

    model: Path | None = None


class _ConfigFiles(BaseModel):
    """A loaded config has its cell models, but no longer their names."""

    packs: dict[str, _PackFiles]


def install_service(config: Config, config_path: Path, serve: bool) -> None:
    if os.geteuid() != 0:
        raise UserError("installing a service needs root; use sudo")
    if not SYSTEMD.is_dir():
        raise UserError("this machine is not running systemd; start `bmsd run` from your own supervisor")
    python = Path(sys.executable)
    for path in (python, python.resolve(), Path(bmsd.__file__), config_path):
        check_plain(path.absolute())
        check_reachable(path)
    named_files = [*dbc_files(config), *model_files(config_path)]
    for path in named_files:
        check_reachable(path)
    if serve and not has_extra():
        raise UserError(f"--serve {EXTRA_HINT}")

    _write("/etc/sysusers.d/bmsd.conf", _shipped("bmsd.sysusers"))
    _call("systemd-sysusers", "/etc/sysusers.d/bmsd.conf")
    for path in (config_path, *named_files):
        _check_readable(path)
    for chip in {chip_path(pack.gpio) for pack in config.packs.values() if pack.gpio.lines}:
        _grant_gpio(Path(chip))
    for warning in filter(None, map(sandbox_warning, buses_in_use(config))):
        print(f"bmsd: warning: {warning}", file=sys.stderr)
    _bring_up(buses_in_use(config))
    _write("/etc/systemd/system/bmsd.service", unit_text("bmsd.service", config_path))
    link = Path("/usr/local/bin/bmsd")
    if not os.path.lexists(link):
        link.symlink_to(python.with_name("bmsd"))
    if serve or SERVE_UNIT.is_file():
        _write_serve_files(config_path)
    units = ["bmsd.service", SERVE_UNIT.name] if serve else ["bmsd.service"]
    _call("systemctl", "enable", "--no-reload", *units)
    _call("systemctl", "daemon-reload")
    _call("systemctl", "restart", *units)
    if SERVE_UNIT.is_file() and not serve:  # An upgrade reaches it too, but does not start what its owner stopped.
        _call("systemctl", "try-restart", SERVE_UNIT.name)


def buses_in_use(config: Config) -> list[Can]:
    buses = [config.can if config.uses_can else None, *config.buses.values(), config.inverter_can]
    return [bus for bus in buses if bus]


def dbc_files(config: Config) -> list[Path]:
    devices = [device for pack in config.packs.values() for device in pack.devices]
    return [config.can.dbc, *(device.dbc for device in devices if isinstance(device, Dbc))]


def model_files(config_path: Path) -> list[Path]:
    packs = load(_ConfigFiles, config_path).packs.values()
    return [config_path.parent / pack.model for pack in packs if pack.model]


def sandbox_warning(settings: Can) -> str | None:
    """Not a refusal, since a drop-in may have allowed it."""
    if settings.interface in ("socketcan", "virtual"):
        return None
    needs = "raw USB or its maker's device"
    if settings.interface in IP_INTERFACES or "://" in str(settings.channel):
        needs = "the network"
    elif settings.interface in SERIAL_INTERFACES:
        needs = "a serial port"
    return (
        f"{settings.interface} {settings.channel} needs {needs}, which the service's sandbox denies until you allow it "
        "with `sudo systemctl edit bmsd`; see USB adapters in docs/hardware.md"
    )


def check_plain(path: Path) -> None:
    if not PLAIN_PATH.fullmatch(str(path)):
        raise UserError(f"{path}: a service needs a path of letters, digits and . / + - _ only; move it")


def check_reachable(path: Path) -> None:
    ends = (path.absolute(), path.resolve())  # These are both ends of a symbolic link.
    if any(end.is_relative_to(folder) for end in ends for folder in HIDDEN_FROM_THE_SERVICE):
        raise UserError(
            f"{path}: the service's sandbox hides home and temporary folders. Install bmsd in /opt/bmsd "
            f"with the system's python3, and keep the config and the files it names in {DEFAULT_CONFIG.parent}"
        )


def unit_text(name: str, config_path: Path) -> str:
    text = _shipped(name).replace("/opt/bmsd/bin/python", sys.executable)
    return text.replace(str(DEFAULT_CONFIG), str(config_path))


def network_files(settings: Can) -> dict[str, str]:
    """By name. There are none for a bus that networkd is not to bring up."""
    name = str(settings.channel)
    if settings.interface != "socketcan":
        return {}
    # A link that its owner has named may also be set up by its owner, so it never gets the default bit rate.
    if not (re.fullmatch(r"can\d+", name) or ("bitrate" in settings.model_fields_set and _is_can_hardware(name))):
        return {}
    files = {}
    for file in NETWORK_FILES:
        text = _shipped(file).replace("Name=can0", f"Name={name}")
        if (LINKS / name).exists() and not _is_can_hardware(name):  # slcan cannot restart, and has no driver to match.
            text = re.sub(r"#.*\nRestartSec=.*\n", "", text)
        files[file.replace("can0", name)] = text.replace("BitRate=500000", f"BitRate={settings.bitrate}")
    return files


def _is_can_hardware(name: str) -> bool:
    """vcan and slcan have no device."""
    if not re.fullmatch(r"[\w-]{1,15}", name) or not (LINKS / name / "device").exists():
        return False
    return (LINKS / name / "type").read_text("ascii").strip() == CAN_LINK_TYPE


def _check_readable(path: Path) -> None:
    group_id = pwd.getpwnam("bmsd").pw_gid
    groups = os.getgrouplist("bmsd", group_id)
    if subprocess.run(["test", "-r", path.absolute()], user="bmsd", group=group_id, extra_groups=groups).returncode:
        raise UserError(f"{path}: the service's user, bmsd, cannot read this; use chmod a+rX on it and on its folders")


def _write_serve_files(config_path: Path) -> None:
    _write(str(SERVE_UNIT), unit_text(SERVE_UNIT.name, config_path))
    if not SERVE_OPTIONS.exists():
        _write(str(SERVE_OPTIONS), _shipped(SERVE_OPTIONS.name))
    SERVE_OPTIONS.chmod(0o600)  # It may hold a password. systemd reads it as root.


def _bring_up(buses: list[Can]) -> None:
    texts = {file: text for bus in buses for file, text in network_files(bus).items()}
    for bus in buses:
        if bus.interface == "socketcan" and not network_files(bus):
            print(f"{bus.channel} is left for you to bring up: it is neither canN nor a CAN adapter with a bitrate set")
    if not texts:
        return
    for file, text in texts.items():
        path = Path("/etc/systemd/network", file)
        # networkd takes the bus down to apply a file that has been written, even with the same text.
        if not (path.is_file() and path.read_bytes() == text.encode()):
            _write(str(path), text)
    if subprocess.run(["systemctl", "--quiet", "is-active", "systemd-networkd"]).returncode == 0:
        _call("networkctl", "reload")
    else:
        _call("systemctl", "enable", "--no-reload", "--now", "systemd-networkd")
        # Enabling networkd enables this too, and it would hold up boot for links that networkd does not manage.
        _call("systemctl", "disable", "--no-reload", "systemd-networkd-wait-online")


def _grant_gpio(chip: Path) -> None:
    if not chip.is_char_device():
        raise UserError(f"{chip} is not a GPIO chip; gpiodetect lists them")
    if group_id := chip.stat().st_gid:  # On Raspberry Pi OS this is the gpio group.
        _call("usermod", "--append", "--groups", grp.getgrgid(group_id).gr_name, "bmsd")
        return
    name = chip.resolve().name
    _write(f"/etc/udev/rules.d/80-bmsd-{name}.rules", f'KERNEL=="{name}", GROUP="bmsd", MODE="0660"\n')
    os.chown(chip, -1, grp.getgrnam("bmsd").gr_gid)
    chip.chmod(0o660)


def _shipped(name: str) -> str:
    return (SHIPPED / "systemd" / name).read_text("utf-8")


def _write(name: str, text: str) -> None:
    path = Path(name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
        path.chmod(0o644)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    print(f"wrote {path}")


def _call(*command: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise UserError(f"`{' '.join(command)}` failed: {done.stderr.strip()}\nSee also: journalctl -u bmsd")
