"""Latches, holds and estimates stay with their cells, whatever becomes of the names in the config."""

import asyncio
import contextlib
import sqlite3
from pathlib import Path

import pytest

from bmsd.config.root import Config
from tests.support import PACK, running

TOO_DEEP = {"cell_reads_v": {1: 1.5}}


def site(sim=None, **nodes):
    """Each pack has the cell nodes given for it. `sim` is for the first."""
    packs = {
        name: PACK | {"cells": 2 * len(ids), "nodes": [{"id": n, "cells": 2} for n in ids], "pack_node": ids[0]}
        for name, ids in nodes.items()
    }
    next(iter(packs.values()))["sim"] = sim or {}
    return Config.model_validate({"packs": packs, "poll": {"period_ms": 500}})


async def latch_the_first(folder, **nodes):
    async with running(folder, config=site(TOO_DEEP, **nodes)):
        await asyncio.sleep(7)


@contextlib.asynccontextmanager
async def restarted(folder, **nodes):
    """Every cell has rebounded, so only a latch or a hold can keep a pack open."""
    async with running(folder, config=site(**nodes)) as service:
        await asyncio.sleep(8)
        yield service


def open_packs(service):
    return {name for name, plant in service.simulator.plants.items() if not {"charge", "discharge"} <= plant.outputs}


def warnings(service):
    return [warning["name"] for warning in service.status()["warnings"]]


@pytest.mark.parametrize(
    ("after", "latched"),
    [
        pytest.param({"house": [1, 2], "b": [3]}, {"house"}, id="renamed"),
        pytest.param({"y": [3], "x": [1, 2]}, {"x"}, id="all renamed"),
        pytest.param({"a": [3], "b": [1, 2]}, {"b"}, id="swapped"),
        pytest.param({"a": [5, 6], "b": [3]}, {"a"}, id="renumbered"),
        pytest.param({"x": [5, 6], "b": [3]}, {"x"}, id="renamed and renumbered"),
        pytest.param({"x": [5, 6], "y": [7]}, {"x", "y"}, id="either could be it"),
        pytest.param({"a": [5, 6], "b": [1]}, {"a", "b"}, id="renumbered, and its old node reused"),
        pytest.param({"x": [1], "y": [2], "b": [3]}, {"x", "y"}, id="split"),
        pytest.param({"b": [3, 1, 2]}, {"b"}, id="joined"),
        pytest.param({"a": [1, 2], "b": [3], "new": [4]}, {"a"}, id="another added"),
    ],
)
async def test_a_latch_stays_with_its_cells_until_it_is_reset(short_dir, after, latched):
    await latch_the_first(short_dir, a=[1, 2], b=[3])
    for _ in range(2):
        async with restarted(short_dir, **after) as service:
            assert open_packs(service) == latched
    async with restarted(short_dir, **after) as service:
        assert service.reset({})["kept"] == []
    for nodes in (after, {"a": [1, 2], "b": [3]}):
        async with restarted(short_dir, **nodes) as service:
            assert (open_packs(service), warnings(service)) == (set(), [])


async def test_a_hold_and_the_counters_follow_swapped_names(short_dir):
    async with running(short_dir, config=site({"load_a": 2}, a=[1], b=[2])) as service:
        await asyncio.sleep(18)
        service.manual({"pack": "a", "order": "hold-discharge"})
    async with restarted(short_dir, a=[2], b=[1]) as service:
        assert open_packs(service) == {"b"}
        drawn_ah = [pack["discharged_ah"] for pack in service.status()["packs"].values()]
        assert drawn_ah == pytest.approx([0, 2 * 18 / 3600], abs=0.001)


@pytest.mark.parametrize("remaining", ["b", "a"])
async def test_a_removed_packs_latch_is_a_warning_until_it_is_back(short_dir, remaining):
    await latch_the_first(short_dir, a=[1], b=[2])
    for _ in range(2):
        async with restarted(short_dir, **{remaining: [2]}) as service:
            assert (open_packs(service), service.status()["health"]) == (set(), "warning")
            assert "pack a (cell 1 reached 1.500 V" in service.status()["warnings"][0]["text"]
    async with restarted(short_dir, **{remaining: [2]}, back=[1]) as service:
        assert (open_packs(service), warnings(service)) == ({"back"}, [])
        assert service.status()["packs"]["back"]["faults"][0]["text"].endswith("(from pack a)")


@pytest.mark.parametrize("only", [None, "a"])
async def test_reset_ends_a_removed_packs_latch(short_dir, bmsd, only):
    await latch_the_first(short_dir, a=[1], b=[2])
    async with restarted(short_dir, b=[2]) as service:
        assert service.reset({"pack": "b"})["reset"] == []
        (ended,) = service.reset({"pack": only})["reset"]
        assert (ended["pack"], ended["name"], ended["absent"]) == ("a", "cell_too_deep", True)
        assert warnings(service) == []
    assert "for the absent pack a" in bmsd("events", "--state-dir", short_dir / "state")[1]
    async with restarted(short_dir, a=[1], b=[2]) as service:
        assert open_packs(service) == set()


async def test_clearing_a_new_pack_leaves_the_latch_of_the_one_it_might_have_been(short_dir):
    await latch_the_first(short_dir, a=[1])
    async with restarted(short_dir, new=[2]) as service:
        service.reset({"pack": "new"})
    async with restarted(short_dir, new=[2]) as service:
        assert (open_packs(service), warnings(service)) == (set(), ["absent_pack"])
    async with restarted(short_dir, a=[1], new=[2]) as service:
        assert open_packs(service) == {"a"}


@pytest.mark.parametrize(("away_s", "held"), [(10, {"a"}), (60, set())])
async def test_a_removed_packs_hold_waits_for_as_long_as_it_was_given(short_dir, away_s, held):
    async with restarted(short_dir, a=[1], b=[2]) as service:
        service.manual({"pack": "a", "order": "hold-charge", "duration_s": 50})
    async with running(short_dir, config=site(b=[2])):
        await asyncio.sleep(away_s)
    async with restarted(short_dir, a=[1], b=[2]) as service:
        assert open_packs(service) == held


async def test_a_latch_and_a_hold_from_before_nodes_were_stored_outlast_a_rename(short_dir):
    (short_dir / "state").mkdir()
    with contextlib.closing(sqlite3.connect(short_dir / "state/bmsd.sqlite3")) as database:
        database.executescript((Path(__file__).parents[1] / "release/format-1.sql").read_text())
    async with restarted(short_dir, house=[1]) as service:
        pack = service.status()["packs"]["house"]
    assert [entry["name"] for entry in pack["faults"] + pack["orders"]] == ["cell_too_deep", "hold-charge"]
