"""A diagnosis as JSON, the same in `bmsd status` and in `bmsd report`."""

from typing import Any

from bmsd.core.estimation.outliers.diagnosis import HIGH_RESISTANCE, KINDS, SELF_DISCHARGE, CellFinding, Diagnosis


def summary_of_cells(diagnosis: Diagnosis) -> dict[str, Any]:
    return {
        "days": round(diagnosis.days, 1),
        "span_days": round(diagnosis.span_days, 1),
        "verdict": _verdict(diagnosis),
        "findings": [_finding(finding, diagnosis) for finding in diagnosis.findings],
        "cannot_tell": diagnosis.cannot_tell,
        "limits": {KINDS[name].key: round(limit, 3) for name, limit in diagnosis.limits.items()},
    }


def _verdict(diagnosis: Diagnosis) -> str:
    """It reassures only about the kinds and the cells that were judged."""
    if count := len(diagnosis.findings):
        return f"{count} finding{'s' * (count > 1)}"
    judged = [name for name in diagnosis.figures if name not in diagnosis.cannot_tell]
    if not judged:
        return "too little to tell"
    vague = {index for name in judged for index, figure in enumerate(diagnosis.figures[name]) if figure is None}
    verdict = "no cell that could be judged stands out" if vague else "no cell stands out"
    if unjudged := [name for name in KINDS if name not in judged]:
        verdict += f" for {' or '.join(judged)}; cannot tell {' or '.join(unjudged)}"
    if vague:
        verdict += f"; too little to tell of {len(vague)} cell{'s' * (len(vague) > 1)}"
    return verdict


def figures_of_cell(diagnosis: Diagnosis, index: int) -> dict[str, float | None]:
    figures = {kind.key: diagnosis.figure(name, index) for name, kind in KINDS.items()}
    return {key: figure and round(figure.value, 3) for key, figure in figures.items()}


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
