"""The parts of a config that third-party devices need: their tables, their buses, and what is left to fill in."""

import json
from collections.abc import Sequence
from typing import Any

from bmsd.commission.snippets import GPIO_LINES
from bmsd.config.devices import DEVICES
from bmsd.config.root import Can
from bmsd.devices.third_party.sighting import Sighting

BLANKS = 'chemistry = ""             # fill this in\ncapacity_ah = 0            # and this\n'
NO_CELLS = "cells = 0                  # and this: nothing that measures cells was heard"
RELAYS = """\
# The relays: fill in their GPIO lines, and take the # from the next four lines.
# [packs.main.gpio]
# charge = {charge}
# discharge = {discharge}
# heartbeat = {heartbeat}""".format(**GPIO_LINES)
LEAF_RELAYS = """\
# The pack's three relays: fill in their GPIO lines and your precharge time, and take the # from the next nine lines.
# [packs.main.relays]
# wiring = "main"
# negative = true
# precharge_s = 3
# [packs.main.gpio]
# negative = {negative}
# precharge = {precharge}
# main = {main}
# heartbeat = {heartbeat}""".format(**GPIO_LINES)
CHARGING = "[packs.main.charging]\ncurrent_a = 1              # raise this to what the cells and the charger can take"
CHARGER_BITRATE = 250_000  # Most chargers use this.
HEXADECIMAL_KEYS = {("lem-cab", "id"), ("elcon", "address")}


def bus_names(devices: Sequence[Sighting]) -> dict[str, str | None]:
    """For each channel. The first is that of `[can]`, which has no name."""
    channels = dict.fromkeys(device.channel for device in devices)
    return {channel: f"bus{number}" if number > 1 else None for number, channel in enumerate(channels, 1)}


def table_of(device: Sighting, devices: Sequence[Sighting]) -> dict[str, Any]:
    bus = bus_names(devices)[device.channel]
    return {"driver": device.driver} | device.keys | ({"bus": bus} if bus else {})


def own_packs(devices: Sequence[Sighting]) -> list[Sighting]:
    """A whole BMS measures a whole string, so each after the first is another pack."""
    return [device for device in devices if protects_itself(device) or device.driver == "leaf"][1:]


def protects_itself(device: Sighting) -> bool:
    return DEVICES[device.driver].PROTECTS_ITSELF


def measures_current(device: Sighting) -> bool:
    return "current" in DEVICES[device.driver].EVERY_S


def has_leaf(devices: Sequence[Sighting]) -> bool:
    return any(device.driver == "leaf" for device in devices)


def device_lines(devices: Sequence[Sighting]) -> list[str]:
    apart, lines = own_packs(devices), []
    for device in devices:
        if device not in apart:
            lines += _table_lines("main", device, devices)
    if any(device.driver == "elcon" for device in devices):
        lines += ["", CHARGING]
    for number, device in enumerate(apart, 2):
        lines += ["", f"[packs.pack{number}]", f"{BLANKS}cells = {device.cells}"]
        lines += _table_lines(f"pack{number}", device, devices)
    return lines


def _table_lines(pack: str, device: Sighting, devices: Sequence[Sighting]) -> list[str]:
    lines = ["", *(f"# {note}" for note in device.notes), f"[[packs.{pack}.devices]]"]
    for key, value in table_of(device, devices).items():
        lines.append(f"{key} = 0x{value:X}" if (device.driver, key) in HEXADECIMAL_KEYS else _setting(key, value))
    return lines


def bus_lines(devices: Sequence[Sighting], live: Can | None) -> list[str]:
    """`live` is the bus that was scanned, and None for a capture."""
    lines = []
    for channel, name in (bus_names(devices) or {"": None}).items():
        # Most loggers only number their channels.
        can = live or Can(channel=f"can{channel}" if channel.isdecimal() else channel or Can().channel)
        settings = can.model_dump(mode="json", exclude_defaults=True) | {"channel": can.channel}
        lines += ["", f"[buses.{name}]" if name else "[can]"]
        lines += [] if live else ["# Check that this is the channel's name on the machine that runs bmsd."]
        lines += [_setting(key, value) for key, value in settings.items()]
        on_it = [device for device in devices if device.channel == channel]
        if on_it and "bitrate" not in settings:
            lines.append(_bitrate_line(on_it, can))
    return lines


def _bitrate_line(devices: list[Sighting], can: Can) -> str:
    """Neither a capture nor a SocketCAN socket tells the rate."""
    if "bitrate" in can.model_fields_set:
        return _setting("bitrate", can.bitrate)
    if usual := [rate for device in devices if (rate := DEVICES[device.driver].BITRATE)]:
        return f"bitrate = {usual[0]}           # as the maker sets it"
    guess = CHARGER_BITRATE if can.interface == "socketcan" else can.bitrate
    return f"bitrate = {guess}           # check this: these chargers come with 250000 or 500000"


def _setting(key: str, value: Any) -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}"
