"""The report, for people."""

import textwrap
from collections.abc import Iterator
from typing import Any

from bmsd.core.estimation.outliers.findings import KINDS

WIDTH = 100
MAX_CELLS_LISTED = 32


def report_lines(report: dict[str, Any]) -> Iterator[str]:
    period = f"{report['days']:g} days"
    if report["span_days"] > report["days"] + 1:
        period = f"{report['span_days']:g} days, with {period} of readings"
    yield f"pack {report['pack']}, over {period}: {report['verdict']}"
    for name, why in report["cannot_tell"].items():
        yield f"cannot tell {name}: {why}"
    if report["limits"] and not report["knows_balancers"]:
        yield "the balancers' work was not recorded; if any ran, it hides a part of each difference"

    for finding in report["findings"] + report["unconfirmed"]:
        digits = KINDS[finding["name"]].digits
        form = "{value:.{0}f} ± {uncertainty:.{0}f} {unit}, where up to {limit:.{0}f} would be healthy."
        size = form.format(digits, **finding)
        yield f"\n{finding['name']}: {finding['text']}"
        for label, text in (("size", size), ("evidence", finding["evidence"]), ("to do", finding["advice"])):
            yield textwrap.fill(text, WIDTH, initial_indent=f"  {label:10}", subsequent_indent=" " * 12)
    if report["limits"]:
        yield from _table(report)


def _table(report: dict[str, Any]) -> Iterator[str]:
    cells, suspects = report["cells"], {finding["cell"] for finding in report["findings"] + report["unconfirmed"]}
    if len(cells) > MAX_CELLS_LISTED:
        cells = [cell for cell in cells if cell["cell"] in suspects]
        yield f"\n--json has the figures of all {len(report['cells'])} cells"
    headings = [f"  {kind.title}, {kind.unit}" for kind in KINDS.values()]
    yield "\n cell" + "".join(headings)
    for row in [*cells, {"cell": "limit"} | report["limits"]]:
        values = [(row.get(kind.key), kind.digits) for kind in KINDS.values()]
        texts = ["?" if value is None else f"{value:z.{digits}f}" for value, digits in values]
        yield f"{row['cell']:>5}" + "".join(map(str.rjust, texts, map(len, headings)))
