"""Fit a cell model to your own logs, for a pack's `model` setting.

The best set is a slow discharge and charge, and a dynamic log at each
temperature that matters. Each log must reach full, or have a soc_ref column."""

import argparse
import contextlib
import os
from dataclasses import replace
from pathlib import Path

from bmsd.cli.log_input import add_reading_options, recorded_pack
from bmsd.cli.log_options import log_options
from bmsd.cli.options import positive
from bmsd.config.chemistry import CHEMISTRIES, chemistry_named
from bmsd.errors import UserError, install_hint
from bmsd.logs.progress import Progress
from bmsd.logs.reading.log import open_log

EXAMPLE = "bmsd fit slow.csv drive.csv --capacity-ah 2.9 --chemistry nmc --output cell.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help="measurement logs, or CAN captures")
    parser.add_argument("--capacity-ah", required=True, type=positive, metavar="AH", help="the cell's capacity")
    parser.add_argument("--chemistry", required=True, type=str.lower, choices=CHEMISTRIES)
    parser.add_argument("--output", required=True, type=Path, metavar="FILE", help="the model to write")
    text = "the recorded pack's config, for a capture or a pack's voltage"
    parser.add_argument("--config", type=Path, metavar="FILE", help=text)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    try:
        from bmsd.logs.fitting.data import load_record
        from bmsd.logs.fitting.fit import fit_model
        from bmsd.logs.fitting.report import gaps_in, model_text
    except ImportError:
        raise UserError(f"fitting needs the fit extra; {install_hint('fit')}") from None
    _check_output(args.output, args.logs)
    if args.pack and not args.config:
        raise UserError("--pack names a pack of a config; add --config")

    recorded, options = recorded_pack(args) if args.config else None, log_options(args)
    chemistry, records, notes = chemistry_named(args.chemistry), [], list[str]()
    options = replace(options, chemistry=chemistry, capacity_ah=args.capacity_ah)
    with Progress() as progress:
        for path in args.logs:
            with open_log(path, recorded, options, channel=args.channel, progress=progress, whole=True) as log:
                records.append(load_record(path, log.rows, args.capacity_ah, chemistry, notes))
        fit = fit_model(records, args.capacity_ah, chemistry.model, progress.show)
    report = [
        f"{record.path.name!r}: fit error {1000 * (errors_v**2).mean() ** 0.5:.1f} mV RMS over {len(errors_v)} rows"
        for record, errors_v in zip(records, fit.errors_v, strict=True)
    ]
    report += [f"note: {note}" for note in notes + gaps_in(records, args.capacity_ah)]
    # A running service may be about to read the old model, so it is replaced whole or not at all.
    draft = args.output.with_name(f".{args.output.name}.part")
    try:
        draft.write_text(model_text(fit.model, ["A cell model, written by bmsd fit.", *report]), "utf-8")
        draft.replace(args.output)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise UserError(f"{args.output}: cannot be written: {error.strerror}; choose another --output") from None
    print(*report, f'wrote {args.output}; use it with model = "{args.output.name}"', sep="\n")


def _check_output(path: Path, logs: list[Path]) -> None:
    """A fit can take minutes, so this comes first."""
    if path.resolve() in [log.resolve() for log in logs]:
        raise UserError(f"{path} is one of the logs; choose another --output")
    if not path.parent.is_dir():
        raise UserError(f"there is no folder {path.parent}; create it, or choose another --output")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise UserError(f"{path}: you cannot write to that folder; use sudo, or choose another --output")
    if path.exists() and not _is_a_model(path):
        raise UserError(f"{path} exists and is not a cell model; choose another --output")


def _is_a_model(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        content = file.read(100_000)
        return not content or b"ocv_soc_pct" in content
    return False
