import asyncio
import copy

import pytest

from bmsd.cli import GROUPS
from bmsd.cli.view import status_text
from tests.support import PACK_TOML, running


async def status_of(folder, cells, **conditions):
    nodes = [{"id": 1, "count": cells // 4, "cells": 4}]
    async with running(folder, cells=cells, nodes=nodes, poll={"period_ms": 1000}) as service:
        await asyncio.sleep(4)
        service.set(**conditions)
        await asyncio.sleep(6)
        return service.status()


@pytest.mark.parametrize("cells", [20, 96, 1000])
async def test_any_pack_fits_one_screen_and_names_its_extreme_cells(cells, short_dir):
    status = await status_of(short_dir, cells, cell_reads_v={7: 3.9, cells: 3.5})
    lines = status_text(status).splitlines()
    assert (len(lines) < 24, max(map(len, lines)) <= 80, "--all" in lines[-1]) == (True, True, True)
    named = {words[0]: words[2:4] for words in map(str.split, lines) if words}
    assert (named["highest"], named["lowest"]) == (["7", "3.900"], [str(cells), "3.500"])
    assert any(" 3.900 " in line and "from 1 " in line for line in lines) == (cells == 20)
    assert sum(line.startswith("  cell ") for line in status_text(status, is_whole=True).splitlines()) == cells


async def test_a_small_pack_is_shown_whole_but_for_its_probes(short_dir):
    status = await status_of(short_dir, 4)
    whole = [line for line in status_text(status, is_whole=True).splitlines() if "temperature 1" not in line]
    assert status_text(status).splitlines()[:-1] == whole


async def test_a_fault_is_explained_and_the_unread_cells_are_listed(short_dir):
    status = await status_of(short_dir, 40, silent_nodes=[2, 3, 5, 7, 9])
    text = status_text(status)
    assert (text.splitlines()[0], "to do" in text) == ("main: FAULT  Node lost (node 2)", True)
    assert "20 cells: 5-12, 17-20, 25-28, 33-36" in text


@pytest.mark.parametrize("count", [2, 4, 15])
async def test_many_packs_fit_one_screen_and_each_keeps_its_headline(count, short_dir):
    status = await status_of(short_dir, 16)
    status["packs"] = {f"pack{number}": copy.deepcopy(status["packs"]["main"]) for number in range(count)}
    status["warnings"] = [{"name": "bus", "text": "the bus is down"}]
    lines = status_text(status).splitlines()
    assert (len(lines) < 24, lines[0]) == (True, "WARNING  the bus is down")
    assert [line.split(":")[0] for line in lines if line.startswith("pack")] == list(status["packs"])


def test_the_help_lists_each_command_once_under_its_heading(bmsd):
    blocks = {block.split(":")[0]: block.splitlines()[1:] for block in bmsd("--help")[1].split("\n\n")}
    assert {title: [line.split()[0] for line in blocks[title]] for title in GROUPS} == {
        title: list(group) for title, group in GROUPS.items()
    }


@pytest.mark.parametrize("is_fitted", [True, False])
async def test_the_reaction_times_include_an_interlock_that_is_fitted(is_fitted, bmsd, write, short_dir):
    """It trips on its second sample, so within two periods."""
    out = bmsd("check", "--config", write("a.toml", PACK_TOML + "sensors.interlock = true" * is_fitted))[1]
    assert [line.split()[-2] for line in out.splitlines() if "interlock_open" in line] == ["0.2"] * is_fitted
    async with running(short_dir, sensors={"interlock": is_fitted}) as service:
        assert service.status()["packs"]["main"]["reaction_s"].get("interlock_open") == (0.2 if is_fitted else None)
