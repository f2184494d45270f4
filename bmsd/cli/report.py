"""Say which cells are going bad, and what to do: self-discharge, lost capacity, or a high resistance or poor joint.

It compares each cell with the others over the last four weeks of a log, or with no LOG of the stored history."""

import argparse
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from bmsd.cli.log_input import add_log, recorded_pack
from bmsd.cli.log_options import log_options
from bmsd.cli.options import add_socket, add_state_dir, chosen_pack, state_dir_of
from bmsd.config.load import load_config
from bmsd.config.pack import Pack
from bmsd.core.estimation.outliers.diagnosis import diagnose
from bmsd.core.estimation.outliers.document import figures_of_cell, summary_of_cells
from bmsd.core.estimation.outliers.evidence import Point
from bmsd.core.estimation.outliers.least_squares import finish
from bmsd.errors import UserError
from bmsd.logs.picture import Picture, printable_title
from bmsd.logs.progress import Progress
from bmsd.logs.reading.log import open_log
from bmsd.logs.report.gather import Row, gather, rows_of_log
from bmsd.logs.report.plot import report_figure
from bmsd.logs.report.text import report_lines
from bmsd.store.database import reading
from bmsd.store.queries import history_packs, recent_minutes, stored_pack

EXAMPLE = "bmsd report\n  bmsd report month.csv --config bmsd.toml --plot cells.png"
HISTORY_S = 120 * 86_400  # A pack that is seldom switched on takes a while to give four weeks of readings.

Gathered = tuple[str, Pack, list[Point], bool]  # The pack's name, and then as `gather` gives them.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_log(parser, is_optional=True)
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the report as a .png, .svg or .pdf")
    add_socket(parser)
    add_state_dir(parser)


def run(args: argparse.Namespace) -> None:
    picture = Picture(args.plot) if args.plot else None
    with Progress() as progress:
        name, pack, points, knows_balancers = (_from_log if args.log else _from_history)(args, progress)
        progress.show(f"comparing {pack.all_cells} cells")
        diagnosis = finish(diagnose(pack, points, knows_balancers))
    cells = [{"cell": index + 1} | figures_of_cell(diagnosis, index) for index in range(pack.all_cells)]
    report = {"pack": name, **summary_of_cells(diagnosis), "knows_balancers": knows_balancers, "cells": cells}
    print(json.dumps(report, indent=2) if args.json else "\n".join(report_lines(report)))
    if picture:
        title = printable_title(f"{args.log.name if args.log else 'History'}, pack {name}")
        picture.save(report_figure(title, pack, points, diagnosis))


def _from_log(args: argparse.Namespace, progress: Progress) -> Gathered:
    if not args.config:
        raise UserError("a log needs --config, which says what pack it is of")
    if args.state_dir:
        raise UserError("give a log or --state-dir, not both")
    config, name = recorded = recorded_pack(args)
    pack = config.packs[name]
    with open_log(args.log, recorded, log_options(args), channel=args.channel, progress=progress) as log:
        return name, pack, *gather(pack, rows_of_log(pack, log.rows))


def _from_history(args: argparse.Namespace, progress: Progress) -> Gathered:
    state_dir = state_dir_of(args)
    with reading(state_dir) as database:
        if not (names := history_packs(database)):
            raise UserError(f"{state_dir} has no history yet; it is written once a minute")
        name = chosen_pack(args, names)
        pack = _pack_named(name, args.config, database)

        def rows() -> Iterator[Row]:
            for fraction, block in recent_minutes(database, name, pack.all_cells, HISTORY_S):
                progress.part(f"the history of {name}", fraction)
                yield from block

        return name, pack, *gather(pack, rows())


def _pack_named(name: str, config_path: Path | None, database: sqlite3.Connection) -> Pack:
    if config_path:
        packs = load_config(config_path).packs
        if name not in packs:
            raise UserError(f"{config_path} has no pack {name}, which the history is of")
        return packs[name]
    try:
        chemistry, cells, capacity_ah = stored_pack(database, name)
        return Pack(chemistry=chemistry, cells=cells, capacity_ah=capacity_ah)
    except (ValueError, TypeError):
        raise UserError(f"the database does not say what cells pack {name} has; add --config") from None
