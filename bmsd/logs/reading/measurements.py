"""Reads a measurement log, a row at a time."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bmsd.core.types import Readings
from bmsd.errors import UserError
from bmsd.logs.reading.columns.assumptions import assumptions
from bmsd.logs.reading.columns.sign import Evidence, direction
from bmsd.logs.reading.columns.survey import UNCHECKED, Sign, Survey, max_current_a, unit_is_open
from bmsd.logs.reading.formats.delimited.table import Table
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.source import Source, open_source, quoted

CONVINCING_STEPS = 30
ROWS_BETWEEN_VERDICTS = 4
ROWS_WORTH_A_REMARK = 10  # With current in fewer rows, little rests on its sign.

Row = tuple[float, Readings, float | None]  # Its time, its readings, and the true state of charge if that is known.


def read_measurements(source: Source, cells: int | None, options: LogOptions, with_soc_ref: bool) -> Iterator[Row]:
    """With None for `cells`, it takes as many as the log has."""
    table = Table(source, cells, options, with_soc_ref)
    named = table.layout
    sign = _settle(table, cells, options)
    layout = table.layout
    remarks = list(assumptions(table.header, table.time, named, layout, sign))
    if table.unnamed:
        last_name = quoted(table.header.names[-1])
        remarks.append(f"the rows have more fields than the header has names; what follows {last_name} is left out")
    for remark in remarks:
        source.note(remark)
    is_sign_told = options.flip_current or options.keep_sign or any(sign.reason in remark for remark in remarks)

    unit = layout.current.unit if layout.current else None
    is_converted, is_flipped, is_by_state = unit and not unit.is_ours, sign.rule == "flipped", sign.rule == "by state"
    unsettled = named.current if named.current and not named.current.unit and not table.is_file else None
    evidence = None if sign.is_checked or not layout.current else Evidence(options.capacity_ah)
    last_direction, count = 0, 0
    for count, (time_s, fields, cells_v, temperatures_c, current_a, others) in enumerate(table.rows(), 1):
        if is_by_state:  # A word that names no direction, such as the end of a step, leaves it as it was.
            found = direction(layout.states, fields)
            last_direction = last_direction if found is None else found
        if current_a:
            if unit and is_converted:
                current_a = unit.to_ours(current_a)
            if is_flipped:
                current_a = -current_a
            elif last_direction:
                current_a = last_direction * abs(current_a)
            if unsettled and abs(current_a) > max_current_a(options):
                raise source.error(unit_is_open(unsettled))
        if evidence:
            evidence.add(time_s, current_a, cells_v)
            if count % ROWS_BETWEEN_VERDICTS == 0 and _is_judged(evidence, source, is_flipped):
                evidence = None
        bleed_pct = [level or 0.0 for level in others[: len(layout.bleeds)]] if layout.bleeds else ()
        yield time_s, Readings(cells_v, temperatures_c, current_a, bleed_pct), others[-1] if layout.soc_ref else None
    if evidence and not _is_judged(evidence, source, is_flipped):
        is_unsigned = evidence.has_one_sign and evidence.verdict() == "mixed"
        if is_unsigned and not layout.is_native:
            source.note("warning: the voltage moves both ways, and the current only one; see --column state=NAME")
        elif not is_sign_told and evidence.verdict() != "right" and evidence.rows_with_current >= ROWS_WORTH_A_REMARK:
            source.note(f"the current is as written; {UNCHECKED}")
    table.tally.report()
    if not count:
        raise UserError(f"{source.name}: no rows under the header; is the recording complete?")


def _settle(table: Table, cells: int | None, options: LogOptions) -> Sign:
    """Completes the table's layout. A file is read through for that; of a stream, only the first rows are."""
    layout = table.layout
    sign = None
    if options.flip_current:
        sign = Sign("flipped", "flipped, as asked")
    elif options.keep_sign or not layout.current or (layout.is_native and not layout.states):
        sign = Sign("as written", "positive is charging")
    has_our_probes = layout.is_literal and all(column.is_familiar for column in layout.temperatures)
    if sign and has_our_probes:
        return sign

    survey, probes = Survey(layout, options), layout.temperatures
    # An error is left for the reading itself to raise, at its own row.
    with contextlib.suppress(UserError), contextlib.ExitStack() as stack:
        if table.is_file:
            again = stack.enter_context(open_source(Path(table.source.name), options.encoding, table.source.progress))
            rows = Table(again, cells, options, with_soc_ref=False).rows()
        else:
            rows = table.first_rows()
        survey.take(row[:5] for row in rows)
        if not has_our_probes:  # Only a survey that met no error can say that a probe never reads.
            probes = survey.probes()
    current = survey.current(table.header)
    table.layout = replace(layout, current=current, temperatures=probes)
    if sign:
        return sign
    assert current is not None
    return survey.sign(table.header, current, table.is_file)


def _is_judged(evidence: Evidence, source: Source, is_flipped: bool) -> bool:
    """Warns if the sign is wrong. True once there is no more to learn."""
    verdict = evidence.verdict()
    if verdict == "reversed":
        remedy = "use --no-flip-current, not --flip-current" if is_flipped else "add --flip-current"
        problem = "the voltage falls with what is read as charging, so the current's sign looks reversed"
        source.note(f"warning: {problem}; {remedy}", source.line_number)
    return verdict == "reversed" or (verdict == "right" and evidence.steps >= CONVINCING_STEPS)
