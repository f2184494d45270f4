"""Work out a cell's calibration from a multimeter, and print it for the config.

Measure at rest. One reading gives the gain. Two, well apart in voltage, give
the offset too: note what bmsd showed each time, and give both pairs.

With --gate-v and --bleed-a it prints a gate_table instead, for nodes that do
not regulate their bleed. Then --meter-v is the cell's voltage in that test."""

import argparse
import re
import statistics
import time

from bmsd.cli.options import add_config, add_pack, add_socket, chosen_pack, counting, positive
from bmsd.client import ask
from bmsd.config.balancing import Balancing
from bmsd.config.hardware import Calibration
from bmsd.config.load import load_config, parse
from bmsd.config.pack import Pack
from bmsd.errors import UserError

EXAMPLE = (
    "bmsd calibrate --config bmsd.toml --cell 2 --meter-v 3.652\n"
    "  bmsd calibrate --config bmsd.toml --cell 2 --meter-v 3.201 4.105 --shown-v 3.230 4.150\n"
    "  bmsd calibrate --config bmsd.toml --meter-v 3.6 --gate-v 0.7 0.8 0.9 3.6 --bleed-a 0.02 0.15 0.5 0.7"
)
SAMPLES, SAMPLE_EVERY_S = 10, 0.1
MIN_SPAN = 0.05  # Two points closer than this fraction of the voltage would turn noise into gain.
FULLY_ON = 0.8  # Of what the resistor alone passes. A table that ends lower would hide the current beyond its end.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--cell", type=counting, metavar="N", help="its number, from the negative end")
    parser.add_argument("--meter-v", required=True, type=positive, nargs="+", metavar="V", help="the multimeter's")
    text = "what bmsd showed, under this config (default: ask the running daemon)"
    parser.add_argument("--shown-v", type=positive, nargs="+", metavar="V", help=text)
    text = "the board's, as bmsd scan prints it, with --shown-v (default: ask the running daemon)"
    parser.add_argument("--serial", type=_serial, metavar="HEX", help=text)
    parser.add_argument("--gate-v", type=positive, nargs="+", metavar="V", help="how far the gate was below the source")
    parser.add_argument("--bleed-a", type=positive, nargs="+", metavar="A", help="the current at each --gate-v")
    add_pack(parser)
    add_socket(parser)


def _serial(text: str) -> str:
    if not re.fullmatch("[0-9A-Fa-f]{8}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not eight hexadecimal digits")
    return text.upper()


def run(args: argparse.Namespace) -> None:
    packs = load_config(args.config).packs
    name = chosen_pack(args, packs)
    if bool(args.cell) == bool(args.gate_v or args.bleed_a):
        raise UserError("give --cell to calibrate a cell, or --gate-v and --bleed-a to make a gate table")
    (_print_calibration if args.cell else _print_gate_table)(args, name, packs[name])


def _print_gate_table(args: argparse.Namespace, name: str, pack: Pack) -> None:
    if len(args.gate_v or ()) != len(args.bleed_a or ()) or len(args.meter_v) != 1:
        raise UserError("give one --bleed-a for each --gate-v, and the cell's voltage as the only --meter-v")
    cell_v, resistor_ohm = args.meter_v[0], pack.balancing.resistor_ohm
    points = sorted(zip(args.gate_v, args.bleed_a, strict=True))
    lines = ['balancer = "mosfet"', f"resistor_ohm = {resistor_ohm:g}", f"gate_table_cell_v = {cell_v:g}"]
    lines += ["gate_table = [", *(f"  {{ gate_v = {-v:g}, current_a = {a:g} }}," for v, a in points), "]"]
    parse(Balancing, "\n".join(lines), "these readings make no gate table")
    if points[-1][1] < FULLY_ON * cell_v / resistor_ohm:
        fully_on_a = cell_v / resistor_ohm
        raise UserError(f"add a reading with the MOSFET fully on, where {resistor_ohm:g} ohms pass {fully_on_a:.2f} A")
    print(f"# Put this under [packs.{name}.balancing], in place of these keys, and run bmsd reload.", *lines, sep="\n")


def _print_calibration(args: argparse.Namespace, name: str, pack: Pack) -> None:
    if args.cell > pack.all_cells:
        raise UserError(f"--cell {args.cell}: pack {name} has cells 1 to {pack.all_cells}")
    if args.serial and not (args.shown_v and args.cell <= pack.node_cells):
        raise UserError("--serial goes with --shown-v, for a cell on one of bmsd's own nodes; leave it out")
    if len(args.meter_v) != len(args.shown_v or [0]):
        raise UserError("give one --shown-v for each --meter-v; only a single --meter-v can do without it")
    entries = {entry.cell: entry for entry in pack.calibration}
    old = entries.get(args.cell, Calibration(cell=args.cell))
    raw_v, serial = ([], args.serial) if args.shown_v else _ask(args, name)
    if old.serial and not serial:
        raise UserError(f"the entry of cell {args.cell} is for board {old.serial}; give --serial, from bmsd scan")
    if old.serial not in (None, serial):
        old = Calibration(cell=args.cell)  # It was another board's, so the daemon did not apply it.
    raw_v += [(shown_v - old.offset_mv / 1000) / old.gain for shown_v in args.shown_v or ()]
    if len(raw_v) == 1:
        gain, offset_v = (args.meter_v[0] - old.offset_mv / 1000) / raw_v[0], old.offset_mv / 1000
    elif max(raw_v) - min(raw_v) < MIN_SPAN * max(raw_v):
        raise UserError(f"those readings are under {MIN_SPAN:.0%} apart; give one alone, or two further apart")
    else:
        gain, offset_v = statistics.linear_regression(raw_v, args.meter_v)
    text = f"cell = {args.cell}\ngain = {gain:.5f}\noffset_mv = {1000 * offset_v:.1f}"
    text += f'\nserial = "{serial}"' if serial else ""
    entries[args.cell] = parse(
        Calibration, text, "that is too far off to calibrate; check the wiring, --cell, and that you gave volts"
    )
    print(f"# Put this under [packs.{name}], in place of any calibration there, and restart bmsd.")
    print("# If bmsd status asks for this cell to be calibrated, bmsd reload is enough.\ncalibration = [")
    for _, entry in sorted(entries.items()):
        board = f', serial = "{entry.serial}"' if entry.serial else ""
        print(f"  {{ cell = {entry.cell}, gain = {entry.gain:g}, offset_mv = {entry.offset_mv:g}{board} }},")
    print("]")


def _ask(args: argparse.Namespace, name: str) -> tuple[list[float], str | None]:
    """The cell's one reading before any calibration, averaged, and the serial number of its board."""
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
    return [statistics.fmean(samples_v)], cell.get("serial")
