"""A diagnosis as JSON, the same in `bmsd status` and in `bmsd report`."""

from typing import Any

from bmsd.core.estimation.outliers.findings import HIGH_RESISTANCE, KINDS, SELF_DISCHARGE, CellFinding, Diagnosis

UNCONFIRMED_ADVICE = (
    "The readings are too vague or too unsteady to be sure. A cell that was swapped or charged by hand can look so. "
    "Charge the pack fully, and look again in a week."
)


def summary_of_cells(diagnosis: Diagnosis) -> dict[str, Any]:
    unconfirmed = diagnosis.unconfirmed
    return {
        "days": round(diagnosis.days, 1),
        "span_days": round(diagnosis.span_days, 1),
        "verdict": _verdict(diagnosis, unconfirmed),
        "findings": [_finding(finding, diagnosis) for finding in diagnosis.findings],
        "unconfirmed": [_unconfirmed(suspect, diagnosis) for suspect in unconfirmed],
        "cannot_tell": diagnosis.cannot_tell,
        "limits": {KINDS[name].key: round(limit, 3) for name, limit in diagnosis.limits.items()},
    }


def _verdict(diagnosis: Diagnosis, unconfirmed: list[CellFinding]) -> str:
    """It reassures only about the kinds and the cells that were judged, and never while a cell is over its limit."""
    parts = [_counted(len(diagnosis.findings), "finding")] if diagnosis.findings else []
    if unconfirmed:
        cells = {each.cell for each in unconfirmed}
        who = f"cell {unconfirmed[0].cell} is" if len(cells) == 1 else f"{len(cells)} cells are"
        names = [name for name in KINDS if any(each.name == name for each in unconfirmed)]
        parts.append(f"{who} over the limit for {' or '.join(names)}, but that is not certain")
    if parts:
        return "; ".join(parts)
    if diagnosis.is_pending:
        return "the cells are being compared"
    judged = [name for name in diagnosis.figures if name not in diagnosis.cannot_tell]
    if not judged:
        return "too little to tell"
    vague = {index for name in judged for index, figure in enumerate(diagnosis.figures[name]) if figure is None}
    verdict = "no cell that could be judged stands out" if vague else "no cell stands out"
    if unjudged := [name for name in KINDS if name not in judged]:
        verdict += f" for {' or '.join(judged)}; cannot tell {' or '.join(unjudged)}"
    if vague:
        verdict += f"; too little to tell of {_counted(len(vague), 'cell')}"
    return verdict


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}"


def figures_of_cell(diagnosis: Diagnosis, index: int) -> dict[str, float | None]:
    figures: dict[str, float | None] = {}
    for name, kind in KINDS.items():
        figure = diagnosis.figure(name, index)
        figures[kind.key] = round(figure.value, 3) if figure else None
        figures[kind.uncertainty_key] = round(figure.uncertainty, 3) if figure else None
    return figures


def _unconfirmed(suspect: CellFinding, diagnosis: Diagnosis) -> dict[str, Any]:
    return _finding(suspect, diagnosis) | {"text": f"it may be that {suspect.text}", "advice": UNCONFIRMED_ADVICE}


def _finding(finding: CellFinding, diagnosis: Diagnosis) -> dict[str, Any]:
    kind, (value, uncertainty) = KINDS[finding.name], finding.figure
    return {
        "name": finding.name,
        "cell": finding.cell,
        "text": finding.text,
        "value": round(value, 3),
        "uncertainty": round(uncertainty, 3),
        "limit": round(finding.limit, 3),
        "unit": kind.unit,
        "began_days_ago": finding.fall and round(-finding.fall.first_day, 1),
        "evidence": _evidence(finding, diagnosis),
        "advice": kind.advice,
    }


def _evidence(finding: CellFinding, diagnosis: Diagnosis) -> str:
    fraction, capacity_ah = finding.figure.value / 100, diagnosis.capacity_ah
    if finding.name == SELF_DISCHARGE:
        days = finding.fall.days if finding.fall else diagnosis.span_days
        start = f"About {-finding.fall.first_day:.0f} days ago it left its own past level. " if finding.fall else ""
        return (
            f"{start}It has fallen behind by {fraction * days:.1%} in {days:.0f} days, apart from any "
            f"balancing, as if {1000 * fraction * capacity_ah / 24:,.1f} mA were drawn from it."
        ).replace("%", " %")
    if finding.name == HIGH_RESISTANCE:
        extra_ohm = fraction * diagnosis.resistance_ohm
        return (
            f"Its voltage follows the current by {1000 * extra_ohm:.3g} mΩ more than the median cell's "
            f"{1000 * diagnosis.resistance_ohm:.3g} mΩ, which at 1 C is {extra_ohm * capacity_ah**2:,.1f} W of heat."
        )
    return (
        f"Its charge swings {100 * fraction / (1 - fraction):.0f} % further than the median cell's in each cycle, "
        f"so it lacks about {fraction * capacity_ah:,.1f} Ah."
    )
