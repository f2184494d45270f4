"""Work out a cell's calibration from a multimeter, and print it for the config.

Measure at rest. One reading gives the gain. Two, well apart in voltage, give
the offset too: note what bmsd showed each time, and give both pairs."""

import argparse
import statistics
import time

from bmsd.cli.options import add_config, add_pack, add_socket, chosen_pack, counting, positive
from bmsd.client import ask
from bmsd.config.hardware import Calibration
from bmsd.config.load import load_config, parse
from bmsd.errors import UserError

EXAMPLE = (
    "bmsd calibrate --config bmsd.toml --cell 2 --meter-v 3.652\n"
    "  bmsd calibrate --config bmsd.toml --cell 2 --meter-v 3.201 4.105 --shown-v 3.230 4.150"
)
SAMPLES, SAMPLE_EVERY_S = 10, 0.1
MIN_SPAN = 0.05  # Two points closer than this fraction of the voltage would turn noise into gain.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--cell", required=True, type=counting, metavar="N", help="its number, from the negative end")
    parser.add_argument("--meter-v", required=True, type=positive, nargs="+", metavar="V", help="the multimeter's")
    text = "what bmsd showed, under this config (default: ask the running daemon)"
    parser.add_argument("--shown-v", type=positive, nargs="+", metavar="V", help=text)
    add_pack(parser)
    add_socket(parser)


def run(args: argparse.Namespace) -> None:
    packs = load_config(args.config).packs
    name = chosen_pack(args, packs)
    if args.cell > packs[name].all_cells:
        raise UserError(f"pack {name} has cells 1 to {packs[name].all_cells}")
    if len(args.meter_v) != len(args.shown_v or [0]):
        raise UserError("give one --shown-v for each --meter-v")
    entries = {entry.cell: entry for entry in packs[name].calibration}
    old = entries.get(args.cell, Calibration(cell=args.cell))
    raw_v = (
        [(shown_v - old.offset_mv / 1000) / old.gain for shown_v in args.shown_v]
        if args.shown_v
        else [_ask(args, name)]
    )
    if len(raw_v) == 1:
        gain, offset_v = (args.meter_v[0] - old.offset_mv / 1000) / raw_v[0], old.offset_mv / 1000
    elif max(raw_v) - min(raw_v) < MIN_SPAN * max(raw_v):
        raise UserError(f"those readings are under {MIN_SPAN:.0%} apart; give one alone, or two further apart")
    else:
        gain, offset_v = statistics.linear_regression(raw_v, args.meter_v)
    text = f"cell = {args.cell}\ngain = {gain:.5f}\noffset_mv = {1000 * offset_v:.1f}"
    entries[args.cell] = parse(Calibration, text, "that is too far off to calibrate; check the wiring and the cell")
    print(f"# Put this under [packs.{name}], in place of any calibration there, and restart bmsd.")
    print("# If bmsd status asks for this cell to be calibrated, bmsd reload is enough.\ncalibration = [")
    for _, entry in sorted(entries.items()):
        print(f"  {{ cell = {entry.cell}, gain = {entry.gain:g}, offset_mv = {entry.offset_mv:g} }},")
    print("]")


def _ask(args: argparse.Namespace, name: str) -> float:
    """The cell's reading before any calibration, averaged."""
    samples_v = []
    for _ in range(SAMPLES):
        pack = ask(args.socket, "status")["packs"].get(name)
        if pack is None or args.cell > len(pack["cells"]):
            raise UserError("the running daemon has another config; give the one that it uses")
        cell = pack["cells"][args.cell - 1]
        if not cell["voltage_v"] or any(other["balancing"] for other in pack["cells"]):
            raise UserError(f"cell {args.cell} has no clean reading; wait until it has one and nothing is being bled")
        samples_v.append((cell["voltage_v"] - cell["offset_mv"] / 1000) / cell["gain"])
        time.sleep(SAMPLE_EVERY_S)
    return statistics.fmean(samples_v)
