"""Loads a config, and refuses one that its buses cannot carry. Every command that runs a config begins here."""

from pathlib import Path

from bmsd.bus.interfaces import inverter_link_for, link_for
from bmsd.config.load import load_config
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError


def checked_plan(path: Path) -> BusPlan:
    config = load_config(path)
    try:
        link_for(config.can)
        for name, bus in config.buses.items():
            link_for(bus, f"buses.{name}")
        inverter_link_for(config)
        plan = BusPlan(config)
        plan.check_load()
        if config.inverter and config.poll.period_ms > 1000:
            raise UserError(
                f"poll.period_ms = {config.poll.period_ms}: an inverter needs a round every second; use 1000 or less"
            )
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    return plan
