"""`make docs`: rewrites the text between `<!-- generated: NAME -->` and `<!-- end -->` in every page of the manual."""

import re
from collections.abc import Callable
from pathlib import Path

from docs.tables import chemistries, faults, keys, signals

PAGES = sorted(Path(__file__).parent.glob("*.md"))
BLOCK = re.compile(r"^<!-- generated: (?P<name>\S+) -->\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)

# Each function returns Markdown.
TABLES: dict[str, Callable[[], str]] = {
    "faults-self-clearing": faults.self_clearing,
    "faults-latching": faults.latching,
    "warnings": faults.warnings,
    **keys.TABLES,
    "chemistries": chemistries.defaults,
    "chemistries.notes": chemistries.notes,
    "signals": signals.signals,
}


def regenerated(text: str) -> str:
    return BLOCK.sub(lambda block: _block(block["name"]), text)


def _block(name: str) -> str:
    return f"<!-- generated: {name} -->\n\n{TABLES[name]().strip()}\n\n<!-- end -->"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(regenerated(page.read_text("utf-8")), "utf-8")
