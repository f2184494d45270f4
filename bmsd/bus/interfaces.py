"""Picks the link for a `[can]` table."""

import logging

import can

from bmsd.bus.adapter import AdapterLink, missing_library
from bmsd.bus.link import Link
from bmsd.bus.socketcan import SocketCanLink
from bmsd.config.root import Can, Config
from bmsd.errors import UserError


def require_library(settings: Can) -> None:
    """For a command that is no use without this bus. `check` goes on without it, as it may run on another machine."""
    if missing := missing_library(settings):
        raise UserError(missing)


def link_for(settings: Can, key: str = "can") -> Link:
    """Nothing is opened until the link's first `maintain`."""
    if settings.interface not in can.VALID_INTERFACES:
        known = ", ".join(sorted(can.VALID_INTERFACES))
        raise UserError(f'{key}.interface = "{settings.interface}": python-can has no such interface; use {known}')
    # Links report their own problems, once; python-can would write to stderr at every attempt.
    logging.getLogger("can").setLevel(logging.CRITICAL + 1)
    return SocketCanLink(settings) if settings.interface == "socketcan" else AdapterLink(settings)


def inverter_link_for(config: Config) -> Link | None:
    """None unless there is an inverter on a bus of its own."""
    return link_for(config.inverter_can, "inverter") if config.inverter_can else None
