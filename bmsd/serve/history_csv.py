"""A chart's history as a file for a spreadsheet. It holds only numbers and dates, so no field can be a formula."""

import re
from datetime import UTC, datetime

from bmsd.client import Json

STATISTICS = ("min", "mean", "max")
MAX_NAME_CHARACTERS = 40


def csv_text(history: Json) -> str:
    columns = {"unix_s": history["unix_s"], "step_s": [round(step_s, 3) for step_s in history["step_s"]]}
    for channel, values in history["channels"].items():
        columns |= {f"{channel}_{statistic}": values[statistic] for statistic in STATISTICS}
    lines = [["time", *columns]]
    for row in zip(*columns.values(), strict=True):
        time = datetime.fromtimestamp(row[0], UTC).isoformat(timespec="seconds")
        lines.append([time, *("" if value is None else str(value) for value in row)])
    return "".join(",".join(line) + "\n" for line in lines)


def file_name(history: Json) -> str:
    """A pack's name is the user's text, so only its letters and digits go into a header."""
    pack = "-".join(re.findall("[A-Za-z0-9]+", history["pack"]))[:MAX_NAME_CHARACTERS]
    return f"history-{pack}-{datetime.fromtimestamp(history['from_unix_s'], UTC):%Y%m%dT%H%M%SZ}.csv"
