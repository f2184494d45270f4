"""Bought batteries, alike and unlike, as one battery behind one inverter."""

import asyncio

import pytest
from pydantic import ValidationError

from bmsd.cli.view import status_text
from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from tests.support import closed_loop, running


def battery(driver="pylontech", soc_pct=50, frames=None, **pack):
    device = {"driver": driver} | ({"sim": {"frames": frames}} if frames else {})
    cells = {"chemistry": "lfp", "cells": 15, "capacity_ah": 100}
    return cells | {"devices": [device], "sim": {"soc_pct": [soc_pct]}} | pack


def site(inverter_sim=None, has_buses=True, channel="can9", **packs):
    buses = {name: {"channel": f"can-{name}"} for name, pack in packs.items() if has_buses and "devices" in pack}
    for name in buses:
        packs[name]["devices"][0]["bus"] = name
    inverter = {"dialect": "pylontech", "channel": channel, "sim": inverter_sim or {}}
    shared = {"sharing": {"mode": "parallel"}, "poll": {"period_ms": 1000}}
    return Config.model_validate({"packs": packs, "buses": buses, "inverter": inverter} | shared)


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ({"has_buses": False, "a": battery(), "b": battery()}, "needs a bus of its own.* pack a is on can0"),
        ({"has_buses": False, "channel": "can0", "a": battery()}, "needs a bus of its own.* the inverter is on can0"),
        ({"a": battery(), "b": battery(cells=16)}, "a has 15 lfp, b has 16 lfp. They share one voltage"),
    ],
)
def test_what_cannot_be_joined_is_refused(arguments, problem):
    with pytest.raises(ValidationError, match=problem):
        site(**arguments)


async def test_unlike_batteries_join_and_no_invented_cell_is_shown(short_dir):
    packs = {
        "a": battery(soc_pct=80),
        "b": battery(soc_pct=40, frames="with-extremes", capacity_ah=200),
        "c": battery("daly", soc_pct=60),
    }
    async with running(short_dir, config=site({"house_w": 2000}, **packs)) as service:
        await asyncio.sleep(20)
        status, simulator = service.status(), service.simulator
        assert [pack["summary"] for pack in status["packs"].values() if pack["health"] != "ok"] == []
        assert service.control_loop.inverter.state.soc_pct == pytest.approx(55, abs=0.6)
        assert simulator.inverter.limits[0] == pytest.approx(52.8)
        assert simulator.inverter.current_a < -30
        assert status["inverter"]["discharge_limit_v"] == 45

        a, b, c = status["packs"].values()
        figures = {cell[key] for cell in a["cells"] + b["cells"] for key in ("voltage_v", "soc_pct", "resistance_mohm")}
        assert figures == {None} == {a["lowest_cell_v"], a["spread_mv"]}
        assert 3.2 < b["lowest_cell_v"] <= b["highest_cell_v"] < 3.4
        assert set(a["cell_health"]["cannot_tell"].values()) == {"the battery reports no single cells"}
        assert all(cell["voltage_v"] for cell in c["cells"])
        assert status_text(status, is_whole=True).count("reports no single cells") == 2

        simulator.change("b", Conditions(device_faults={"pylontech": "silent"}))
        await asyncio.sleep(10)
        assert simulator.inverter.limits[1:] == (0, 0)
        assert [each["pack"] for each in service.status()["inverter"]["blocked_by"]] == ["b"]
        assert not any(device.forbidden for device in simulator.devices)


async def test_a_batterys_own_finished_charge_counts_as_full():
    config = site({"solar_peak_w": 2000}, a=battery(soc_pct=97, frames="v1.3", soc_limits={"max_pct": 80}))
    async with closed_loop(config) as rig:
        controller = rig.control_loop.controllers["a"]
        await asyncio.sleep(10)
        assert rig.sim.inverter.limits[1] == 0
        controller.estimator.since_full_s = 1e9
        await rig.until(lambda: rig.control_loop.inverter.state.soc_pct == 100, limit_s=1800, every_s=1)
        await rig.until(lambda: controller.estimator.since_full_s < 5, limit_s=3)
        assert rig.trips == []


async def test_a_jk_finishes_its_charge_at_its_neighbours_lower_voltage():
    jk = battery("jk", soc_pct=99, limits={"cell_full_v": 3.6})
    async with closed_loop(
        site({"solar_peak_w": 4000}, a=battery(soc_pct=99, limits={"cell_full_v": 3.46}), b=jk)
    ) as rig:
        await rig.until(lambda: rig.control_loop.controllers["b"].charger.is_full, limit_s=1800, every_s=1)
        assert rig.control_loop.latest.decisions["b"].string_v < 15 * 3.5  # Its own would end from 3.57 V.


@pytest.mark.parametrize(("ambient_c", "is_asked"), [(25, True), (-5, False)])
async def test_charge_now_is_passed_on_unless_another_pack_must_not_charge(ambient_c, is_asked):
    async with closed_loop(site(a=battery(soc_pct=8), b=battery(soc_pct=12))) as rig:
        rig.sim.change("b", Conditions(sensor_reads_c={1: ambient_c}))
        await asyncio.sleep(15)
        assert rig.control_loop.inverter.state.needs_charge == is_asked
