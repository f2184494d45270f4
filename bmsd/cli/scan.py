"""Find the devices on a bus without switching anything, and print a config for them.

It listens for third-party devices, then asks for bmsd's own nodes on the IDs that are
free. Beside a Leaf pack it only listens. Exit status 2 means an ID clash or an
unusable node. It refuses while a master is polling nodes on that bus.

With --capture it opens no bus, and looks at a recording."""

import argparse
import json
from pathlib import Path

from bmsd.bus.traffic import Traffic
from bmsd.cli.bus_options import add_bus_options, bus_of, with_probe
from bmsd.commission.draft import config_text, has_leaf
from bmsd.commission.probe import Probe
from bmsd.commission.recognise import devices_in, remarks_on, third_party_devices_in
from bmsd.commission.scan import find_nodes, listing, unasked
from bmsd.commission.survey import survey_json, survey_lines
from bmsd.commission.wake import wake_bmw_boards, wake_dalys
from bmsd.config.root import Can
from bmsd.devices.nodes.protocol import Codec
from bmsd.errors import UserError
from bmsd.logs.progress import Progress
from bmsd.logs.reading.formats.can.detect import FORMAT_NAMES, frames_of
from bmsd.logs.reading.source import open_source

EXAMPLE = "bmsd scan --channel can0 > bmsd.toml\n  bmsd scan --capture bus.log"
ONLY_LISTENED = "Nothing was sent, and no nodes were looked for: a Leaf pack may take any frame for its car's."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bus_options(parser)
    text = f"a CAN capture ({FORMAT_NAMES}) to look at instead; - is standard input"
    parser.add_argument("--capture", type=Path, metavar="FILE", help=text)
    parser.add_argument("--json", action="store_true", help="with --capture: print JSON")
    text = "poll BMW cell boards, which send no cells unasked; nothing is bled"
    parser.add_argument("--poll-bmw", action="store_true", help=text)
    parser.add_argument("--poll-daly", action="store_true", help="poll Daly BMSes, which send nothing unasked")


def run(args: argparse.Namespace) -> int:
    live_options = {"--interface": args.interface, "--poll-bmw": args.poll_bmw, "--poll-daly": args.poll_daly}
    if args.capture and (given := [flag for flag, value in live_options.items() if value]):
        raise UserError(f"--capture opens no bus; leave out {' and '.join(given)}")
    if args.json and not args.capture:
        raise UserError("--json goes with --capture; the scan of a live bus prints a config")
    if args.capture:
        return _scan_capture(args)
    return with_probe(args, lambda probe: scan_bus(probe, bus_of(args), args.poll_bmw, args.poll_daly))


def _scan_capture(args: argparse.Namespace) -> int:
    codec = Codec(bus_of(args).dbc)
    traffic = _captured(args.capture, args.channel)
    devices = devices_in(traffic, codec)
    if args.json:
        print(json.dumps(survey_json(traffic, devices)))
    elif third_party := third_party_devices_in(traffic):
        lines = survey_lines(traffic, devices)
        if len(devices) > len(third_party):
            lines += ["", "bmsd's own nodes are not in this config; a live scan lists them."]
        print(*_commented(lines), "", config_text([], None, third_party), sep="\n", end="")
    else:
        print(*survey_lines(traffic, devices), sep="\n")
    return 0


def _captured(path: Path, channel: str | None) -> Traffic:
    traffic = Traffic()
    with Progress() as progress, open_source(path, progress=progress) as source:
        frames = frames_of(source)
        if frames is None:
            raise UserError(f"{source.name}: not a CAN capture from {FORMAT_NAMES}; record one with candump -l")
        for frame in frames:
            if channel in (None, frame.channel):
                traffic.add(*frame)
    if channel and not traffic.frames:
        raise UserError(f"{source.name}: has no frames on channel {channel}; leave out --channel to see all")
    return traffic


async def scan_bus(probe: Probe, can: Can, polls_bmw: bool, polls_daly: bool = False) -> int:
    if has_leaf(heard := third_party_devices_in(probe.traffic)):
        print(*_commented([ONLY_LISTENED, *remarks_on(probe.traffic)]), "", sep="\n")
        print(config_text([], can, heard), end="")
        return 0
    remarks = await wake_bmw_boards(probe) if polls_bmw else []
    if polls_daly:
        await wake_dalys(probe)
    probe.note_ids_in_use()
    third_party = third_party_devices_in(probe.traffic)
    found = await find_nodes(probe)
    remarks += [*remarks_on(probe.traffic), *unasked(probe)]
    print(*listing(found), *_commented(remarks), "", sep="\n")
    if not third_party and not any(node.kind == "Cell" for node in found):
        hint = "" if polls_bmw else ". BMW boards may need --poll-bmw"
        hint += "" if polls_daly else ". A Daly needs --poll-daly"
        raise UserError(f"no cell node answered; check power, wiring, termination and the bit rate{hint}")
    if problems := [f"{node.kind.lower()} node {node.id}: {node.problem}" for node in found if node.problem]:
        raise NodeProblemError("\n".join(problems))
    print(config_text(found, can, third_party), end="")
    return 0


def _commented(lines: list[str]) -> list[str]:
    return [f"# {line}".rstrip() for line in lines]


class NodeProblemError(UserError):
    """Two nodes have one ID, or a node cannot be used."""

    exit_status = 2
