"""`bmsd convert` and `bmsd replay` on captures of real bought batteries."""

import csv
import json
import os
from pathlib import Path

import pytest

from bmsd.cli import main

CAPTURES = Path(os.environ.get("BMSD_LAB_DATA", "/nonexistent"), "can")

pytestmark = [pytest.mark.lab, pytest.mark.skipif(not CAPTURES.is_dir(), reason="needs the captures")]


@pytest.mark.parametrize(
    ("name", "driver", "cells"),
    [
        ("pylontech_lv/ecoworthy_2_modules.log", "pylontech", 16),
        ("pylontech_lv/us5000_v1_2.txt", "pylontech", 15),
        ("pylontech_lv/us5000_v1_3.txt", "pylontech", 15),
        ("daly/idle_8s.log", "daly", 8),
    ],
)
def test_convert_gives_a_captures_values_and_invents_no_cell(name, driver, cells, tmp_path, capsys):
    capture, config = CAPTURES / name, tmp_path / "bmsd.toml"
    expected = json.loads(capture.with_suffix(".json").read_text())["expected"]
    config.write_text(
        f'[packs.main]\nchemistry = "lfp"\ncells = {cells}\ncapacity_ah = 200\ndevices = [{{ driver = "{driver}" }}]'
    )
    assert main(["convert", str(capture), "--config", str(config)]) == 0
    *_, row = csv.DictReader(capsys.readouterr().out.splitlines())
    assert (float(row["pack_v"]), float(row["current_a"])) == (expected["pack_voltage_v"], expected["current_a"])
    cells_v = [float(text) for number in range(1, cells + 1) if (text := row[f"cell{number}_v"])]
    assert cells_v == expected.get("cell_voltages_v", [])

    if capture.suffix == ".log":  # The others have no times.
        assert main(["replay", str(capture), "--config", str(config)]) == 0
        *_, row = csv.DictReader(capsys.readouterr().out.splitlines())
        assert (float(row["soc_pct"]), row["faults"], row["warnings"]) == (expected["soc_percent"], "", "")
