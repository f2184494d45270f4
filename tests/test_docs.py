"""The manual is checked against the code."""

import re
from pathlib import Path

import pytest

from bmsd.config.base import Table
from bmsd.config.cell_model import CellModel
from bmsd.config.devices import DEVICES
from bmsd.config.root import Config, Poll
from docs import generate
from docs.tables import keys
from docs.tables.meanings import meanings

ROOT = Path(__file__).parents[1]
CODE = [
    path
    for folder in ("bench", "bmsd", "config", "dbc", "firmware", "systemd", "tests")
    for path in sorted((ROOT / folder).rglob("*"))
    if path.is_file() and {"release", "build", "__pycache__"}.isdisjoint(path.relative_to(ROOT).parts)
]
PAGES = [ROOT / "README.md", *generate.PAGES, *(path for path in CODE if path.suffix == ".md")]


def tables_in(annotation):
    return [part for part in keys.parts_of(annotation) if isinstance(part, type) and issubclass(part, Table)]


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", path.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(path, anchor):
    return path.exists() and (not anchor or anchor in anchors(path))


@pytest.mark.parametrize("model", [Config, *keys.SECTIONS.values(), *DEVICES.values()], ids=lambda it: it.__name__)
def test_every_key_has_a_meaning(model):
    """A table has a section of its own, or else the meaning of the key that holds it names all its keys."""
    classes = [each for each in model.__mro__ if issubclass(each, Table)]
    texts = {key: meaning.text for each in classes for meaning in meanings(each) for key in meaning.keys}
    for key, field in model.model_fields.items():
        tables = tables_in(field.annotation)
        assert tables or texts.get(key, "").endswith("."), f"write a sentence in a string under {key}"
        for table in set(tables) - {*keys.SECTIONS.values(), CellModel}:  # A cell model is a file of its own.
            assert [inner for inner in table.model_fields if f"{inner} = " not in texts[key]] == []


def test_a_keys_row_has_its_default_its_range_and_its_meaning():
    assert "| `period_ms` | 100 (20 to 2000) | The time from one cycle to the next." in keys.section(Poll)
    assert "| `reply_timeout_ms` | a tenth of the period | The shortest wait" in keys.section(Poll)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere(path):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text())
    assert [link for link in links if not leads_somewhere(path.parent / (link[0] or path.name), link[1])] == []


def test_the_pages_that_the_code_mentions_exist():
    mention = re.compile(r"\b((?:docs|firmware)/[\w-]+\.md)#?([\w-]*)")
    mentions = [(path, *found) for path in CODE for found in mention.findall(path.read_text(errors="replace"))]
    assert mentions
    assert [f"{path}: {name}" for path, name, anchor in mentions if not leads_somewhere(ROOT / name, anchor)] == []


@pytest.mark.parametrize("path", generate.PAGES, ids=lambda path: path.name)
def test_generated_tables_are_up_to_date(path):
    assert path.read_text() == generate.regenerated(path.read_text()), "run `make docs`"


def test_each_generated_table_stands_once():
    names = [name for path in generate.PAGES for name in generate.BLOCK.findall(path.read_text())]
    assert sorted(names) == sorted(generate.TABLES)
