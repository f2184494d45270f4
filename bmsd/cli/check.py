"""Validate a config, and print the limits that will apply and the load on the bus."""

import argparse

from bmsd.bus.adapter import missing_library
from bmsd.bus.poll import IN_FLIGHT, MAX_IN_FLIGHT
from bmsd.cli.check_pack import pack_text
from bmsd.cli.checked_plan import checked_plan
from bmsd.cli.options import add_config
from bmsd.cli.terminal import encodable
from bmsd.config.inverter import HIGH_VOLTAGE_ADVICE, Inverter
from bmsd.config.pack import Pack
from bmsd.daemon.gpio import pull_up_warning
from bmsd.daemon.install import buses_in_use
from bmsd.devices.plan import BusPlan
from bmsd.paths import DEFAULT_CONFIG

EXAMPLE = "bmsd check --config /etc/bmsd/bmsd.toml"
LOW_VOLTAGE_INVERTER_MAX_V = 63


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, DEFAULT_CONFIG)


def run(args: argparse.Namespace) -> None:
    plan = checked_plan(args.config)
    config = plan.config
    for name, pack in config.packs.items():
        print(encodable(pack_text(name, pack, config)), end="\n\n")
    if plan.nodes:
        _print_round(plan)
    for bus in buses_in_use(config):
        if missing := missing_library(bus):
            print(f"note: {missing}")
    if extra := config.can.model_extra:
        print(f"passed to python-can unchecked: {', '.join(extra)}")
    if config.inverter:
        print(*_inverter_lines(config.inverter, list(config.packs.values())), sep="\n")
    if warning := pull_up_warning(config):
        print(f"warning: {warning}")
    print(f"{args.config} is valid")


def _inverter_lines(inverter: Inverter, packs: list[Pack]) -> list[str]:
    lines = [f"inverter: {inverter.dialect} on {inverter.channel}"]
    empty_v = max(round(pack.cells * pack.floor_v, 2) for pack in packs)
    if (sent_v := inverter.discharge_limit_v(empty_v)) != empty_v:
        lines.append(f"note: SMA takes a discharge limit of 41 to 48 V, so it is sent {sent_v:g} V, not {empty_v:g} V")
    full_v = max(round(pack.cells * pack.target_v, 2) for pack in packs)
    mismatch = f"warning: this battery charges to {full_v:g} V, but the {inverter.dialect} dialect is for"
    if inverter.traits.serves == "48 V" and full_v > LOW_VOLTAGE_INVERTER_MAX_V:
        lines.append(
            f"{mismatch} 48 V inverters, which take about {LOW_VOLTAGE_INVERTER_MAX_V} V at most. "
            f"Check your inverter's rating. {HIGH_VOLTAGE_ADVICE}"
        )
    if inverter.traits.serves == "high voltage" and full_v <= LOW_VOLTAGE_INVERTER_MAX_V:
        lines.append(f'{mismatch} high-voltage inverters. Use "pylontech", "victron" or "sma" for a 48 V inverter')
    if inverter.overrides_soc and not all(pack.relays.fitted for pack in packs):
        lines.append("warning: a pack has no relays, so nothing stops this inverter while both directions are barred")
    if inverter.voltage_step_v == 0.1:
        lines.append(
            "warning: a ZombieVerter reads voltage_step_v = 0.1 as a tenth of the voltage, and skips precharge"
        )
    return lines


def _print_round(plan: BusPlan) -> None:
    config = plan.config
    print(
        f"bus load {plan.load:.1%} of {config.can.bitrate / 1000:g} kbit/s on {config.can.channel}: "
        f"{len(plan.nodes)} nodes every {config.poll.period_ms} ms, with a lease of {config.poll.lease_s:g} s"
    )
    usual_ms, max_ms = (1000 * plan.room_for_latency_s(in_flight) for in_flight in (IN_FLIGHT, MAX_IN_FLIGHT))
    print(
        f"latency: room for {usual_ms:.1f} ms a poll, or {max_ms:.1f} ms with {MAX_IN_FLIGHT} in flight; "
        f"poll.latency_ms budgets {config.poll.latency_ms:g}, a margin of {max_ms - config.poll.latency_ms:.1f} ms"
    )
