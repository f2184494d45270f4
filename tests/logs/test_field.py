"""Logs from other people's equipment, against values worked out without bmsd."""

import json

import pytest

from bmsd.config.chemistry import chemistry_named
from bmsd.logs.reading.options import LogOptions
from tests import lab
from tests.logs.reading import read_for_fit, read_log

FIELD = lab.DATA / "field"
KNOWN = json.loads((FIELD / "expected.json").read_text()) if FIELD.is_dir() else {}
LOGS = {name: measured for name, measured in KNOWN.items() if measured["kind"] == "measurement"}

pytestmark = [pytest.mark.lab, pytest.mark.parametrize("name", LOGS)]


def test_it_is_read_rightly_with_no_option(name):
    measured = LOGS[name]
    pack = {"chemistry": chemistry_named(measured["chemistry"]), "capacity_ah": measured["capacity_ah"]}
    rows = list(read_log(FIELD / name, measured["cells"], LogOptions(**pack)))
    currents_a = [row.current_a for _, row in rows]
    cells_v = [value for _, row in rows for value in row.cell_v]
    found = {
        "rows": len(rows),
        "duration_s": rows[-1][0] - rows[0][0],
        "first_current_a": currents_a[0],
        "last_current_a": currents_a[-1],
        "min_current_a": min(currents_a),
        "max_current_a": max(currents_a),
        "min_cell_v": min(value for value in cells_v if value is not None),
        "max_cell_v": max(value for value in cells_v if value is not None),
        "has_temperature": bool(rows[0][1].temperature_c),
        "zero_cell_readings": cells_v.count(None),
    }
    assert found == pytest.approx({key: measured.get(key, 0) for key in found}, abs=6e-4)

    if "Pack voltage only" not in measured["note"]:  # A fit has the number of cells from the log.
        assert [row[:2] for row in read_for_fit(FIELD / name, LogOptions(**pack))] == rows


def test_it_replays_with_a_four_line_config(bmsd, write, name):
    config = '[packs.main]\nchemistry = "{chemistry}"\ncells = {cells}\ncapacity_ah = {capacity_ah}\n'
    status, out, err = bmsd("replay", FIELD / name, "--config", write("a.toml", config.format(**LOGS[name])))
    assert (status, len(out.splitlines()) - 1) == (0, LOGS[name]["rows"]), err
    assert "time is" in err
    assert "warning" not in err
    assert "charge_under_temperature" not in err or name == "digatron.csv"  # the one test run at 0 °C
