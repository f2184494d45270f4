"""Opens any log or capture as rows of readings. `replay`, `convert` and `fit` all come through here."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from bmsd.config.root import Config
from bmsd.errors import UserError
from bmsd.logs.progress import Progress
from bmsd.logs.reading.formats.can.detect import frames_of
from bmsd.logs.reading.measurements import Row, read_measurements
from bmsd.logs.reading.options import DEFAULT_OPTIONS, LogOptions
from bmsd.logs.reading.source import Source, open_source


class Recorded(NamedTuple):
    """The pack that a log is of."""

    config: Config
    pack: str


@dataclass(frozen=True)
class Log:
    """An open log or capture, as rows of readings."""

    rows: Iterator[Row]
    is_capture: bool


@contextlib.contextmanager
def open_log(
    path: Path,
    recorded: Recorded | None,
    options: LogOptions = DEFAULT_OPTIONS,
    *,
    channel: str | None = None,
    progress: Progress | None = None,
    whole: bool = False,
    as_sent: bool = False,
) -> Iterator[Log]:
    """With no pack, only a measurement log can be read, and it has as many cells as it names.

    `whole` adds what no decision may rest on: `soc_ref`, and the cycle that a capture ends in the middle of.
    `as_sent` is for looking at what third-party devices sent, even where the daemon would not believe it.
    """
    with open_source(path, options.encoding, progress) as source:
        frames = frames_of(source)
        if frames is None:
            if channel:
                raise UserError(f"{source.name} is not a CAN capture; leave out --channel")
            yield Log(_measured(source, recorded, options, whole), is_capture=False)
            return
        if recorded is None:
            raise UserError(f"{source.name} is a CAN capture; add --config, which says how to decode it")
        sign, time = options.flip_current or options.keep_sign, options.date_order or options.time_format
        if options.columns or options.where or sign or time:
            raise UserError(
                f"{source.name} is a CAN capture, which the DBC describes; "
                "leave out --column, --flip-current, --date-order, --time-format and --where"
            )
        from bmsd.logs.reading.capture.rows import read_capture  # Only captures need cantools, which is slow to load.

        rows = read_capture(source, frames, *recorded, channel, keeps_cut_cycle=whole, as_sent=as_sent)
        yield Log(((time_s, readings, None) for time_s, readings in rows), is_capture=True)


def _measured(source: Source, recorded: Recorded | None, options: LogOptions, with_soc_ref: bool) -> Iterator[Row]:
    if recorded is None:
        return read_measurements(source, None, options, with_soc_ref=True)
    pack = recorded.config.packs[recorded.pack]
    needs_current = pack.sensors.current != "none"
    options = replace(options, needs_current=needs_current, chemistry=pack.profile, capacity_ah=pack.capacity_ah)
    rows = read_measurements(source, pack.all_cells, replace(options, hides_cells=pack.hides_cells), with_soc_ref)
    return map(_without_cells, rows) if pack.hides_cells else rows


def _without_cells(row: Row) -> Row:
    """The reader has shared the pack's voltage out among the cells, which this battery never reported."""
    time_s, readings, soc_ref = row
    share_v, count = readings.cell_v[0], len(readings.cell_v)
    pack_v = None if share_v is None else round(count * share_v, 6)
    return time_s, replace(readings, cell_v=[None] * count, pack_v=pack_v, cell_sum_v=pack_v), soc_ref
