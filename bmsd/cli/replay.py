"""Print, as CSV, what the daemon would decide on each row of a recorded log. A summary goes to stderr."""

import argparse
import io
import sys
from collections.abc import Iterator
from pathlib import Path

from bmsd.cli.log_input import add_log, progress_beside_rows, recorded_pack
from bmsd.cli.log_options import log_options
from bmsd.core.types import Decision, Readings
from bmsd.logs.reading.log import open_log
from bmsd.logs.replay.plot import Plot
from bmsd.logs.replay.run import Columns, columns_for, output_row, replay
from bmsd.logs.replay.summary import Summary

EXAMPLE = "bmsd replay drive.csv --config bmsd.toml --plot drive.png > decisions.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_log(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the replay as a .png, .svg or .pdf")


def run(args: argparse.Namespace) -> None:
    config, name = recorded = recorded_pack(args)
    pack = config.packs[name]
    if args.log.is_file() and isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(write_through=False)  # Containers set PYTHONUNBUFFERED, which costs a call a row.
    plot = Plot(args.plot, f"{args.log.name}, pack {name}", pack) if args.plot else None
    with (
        progress_beside_rows() as progress,
        open_log(args.log, recorded, log_options(args), channel=args.channel, progress=progress) as log,
    ):
        rows = ((time_s, readings) for time_s, readings, _ in log.rows)
        summary = _print_rows(replay(rows, pack, config.poll, log.is_capture), columns_for(pack), plot)
    print(*summary.lines(), sep="\n", file=sys.stderr)
    if plot:
        plot.save()


def _print_rows(cycles: Iterator[tuple[float, Readings, Decision]], columns: Columns, plot: Plot | None) -> Summary:
    summary = Summary()
    for number, (time_s, readings, decision) in enumerate(cycles):
        if number == 0:  # A log that is refused leaves stdout empty.
            print("time_s", *columns, sep=",")
        sys.stdout.write(",".join(output_row(time_s, decision, columns)) + "\n")
        summary.add(time_s, readings, decision)
        if plot:
            plot.add(time_s, readings, decision)
    sys.stdout.flush()
    return summary
