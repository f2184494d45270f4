"""The manual is checked against the code."""

import re
from pathlib import Path

import pytest

from bmsd.config import balancing, charging, estimation, hardware, inverter, limits, outputs, pack, root, sim, vehicle
from bmsd.config.chemistry import CHEMISTRIES, chemistry_named
from docs import generate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SECTIONS = {
    "`[packs.NAME]`": pack.Pack,
    "`nodes`": hardware.Node,
    "`limits`": limits.Limits,
    "`delays`": limits.Delays,
    "`balancing`": balancing.Balancing,
    "`transfer`": balancing.Transfer,
    "`charging`": charging.Charging,
    "`calibration`": hardware.Calibration,
    "`[sharing]`": charging.Sharing,
    "`estimation`": estimation.Estimation,
    "`sensors`": hardware.Sensors,
    "`relays`": hardware.Relays,
    "`gpio`": hardware.Gpio,
    "`vehicle`": vehicle.Vehicle,
    "`soc_limits`": outputs.SocLimits,
    "`outputs`": outputs.Output,
    "`[remote_control]`": root.RemoteControl,
    "`[inverter]`": inverter.Inverter,
    "`[inverter.sim]`": inverter.InverterSim,
    "`[poll]`": root.Poll,
    "`[history]`": root.History,
    "`[can]`": root.Can,
    "`[packs.NAME.sim]`": sim.Sim,
}


def page(name):
    return (ROOT / "docs" / name).read_text()


@pytest.mark.parametrize("heading", SECTIONS)
def test_the_reference_has_every_key_and_its_default(heading):
    text = page("config.md") + page("simulator.md").replace("### Conditions", "")
    section = text.split(f"# {heading}\n")[1].split("\n#")[0].split("| Chemistry |")[0]
    rows = [row.split("|")[1:-1] for row in section.splitlines() if row.startswith("| `")]
    documented = {key: row[1] for row in rows for key in re.findall(r"`(\w+)`", row[0])}
    fields = SECTIONS[heading].model_fields
    tables = {key for key in fields if f"\n### `{key}`\n" in text} if heading == "`[packs.NAME]`" else set()
    assert documented.keys() | tables == fields.keys()
    for key, default in ((key, fields[key].default) for key in documented):
        if isinstance(default, bool | int | float | str):
            assert (f"{default:g}" if isinstance(default, float) else str(default).lower()) in documented[
                key
            ].lower(), key


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_the_reference_has_each_chemistrys_defaults(name):
    profile = chemistry_named(name)
    row = (
        "| `{name}` | {cell_min_v:g} to {cell_max_v:g} | {deep:g} | {min_temperature_c:g} to {max_temperature_c:g} | "
        "{charge_min_temperature_c:g} to {charge_max_temperature_c:g} | "
        "{charge_max_c_rate:g}, {discharge_max_c_rate:g} |"
    )
    assert row.format(name=name, deep=profile.survives.too_deep_v, **dict(profile.defaults)) in page("config.md")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text())
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.parametrize("path", generate.PAGES, ids=lambda path: path.name)
def test_generated_tables_are_up_to_date(path):
    assert path.read_text() == generate.regenerated(path.read_text()), "run `make docs`"


def test_each_generated_table_stands_once():
    names = [name for path in generate.PAGES for name in generate.BLOCK.findall(path.read_text())]
    assert sorted(names) == sorted(generate.TABLES)
