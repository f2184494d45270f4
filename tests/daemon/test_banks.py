"""Banks in parallel behind one inverter, some of which bmsd cannot disconnect."""

import asyncio
import itertools

import pytest

from bmsd.cli.view import status_text
from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.core.types import BOTH
from tests.support import closed_loop, names, running

CELLS = {"chemistry": "lfp", "cells": 4, "capacity_ah": 100}
SUN = {"solar_peak_w": 800}  # 60 A
HOUSE = {"house_w": 500}  # 38 A
COLD = {"sensor_reads_c": {1: -5}}
HOT = {"sensor_reads_c": {1: 70}}
SILENT = {"device_faults": {"jk": "silent"}}


def jk(address, **sim):
    return CELLS | {"devices": [{"driver": "jk", "address": address}], "sim": sim}


def with_relays(node, wiring="separate", feedback=False, **sim):
    hardware = {"relays": {"wiring": wiring}, "sensors": {"relay_feedback": feedback}}
    return CELLS | hardware | {"nodes": [{"id": node, "cells": 4}], "pack_node": node, "sim": sim}


def site(inverter_sim, dialect="pylontech", **packs):
    inverter = {"dialect": dialect, "channel": "can1", "sim": inverter_sim}
    return Config.model_validate({"packs": packs, "sharing": {"mode": "parallel"}, "inverter": inverter})


def told_a(simulator):
    """The charge and discharge limits, as the simulated inverter read them from the wire."""
    return simulator.inverter.limits[1:]


def faults(rig, pack):
    return names(rig.control_loop.latest.decisions[pack])


def last_frame(rig, frame_id):
    return next(data for _, seen_id, data in reversed(rig.frames) if seen_id == frame_id)


@pytest.mark.parametrize(
    ("trouble", "fault", "blocks"),
    [
        (COLD, "charge_under_temperature", ["charge"]),
        (HOT, "over_temperature", ["charge", "discharge"]),
        (SILENT, "missing_reading", ["charge", "discharge"]),
    ],
    ids=["cold", "hot", "silent"],
)
async def test_a_faulted_jk_bank_stops_the_charge_of_all_and_is_named(trouble, fault, blocks, short_dir):
    async with running(short_dir, config=site(SUN, a=jk(0), b=jk(1))) as service:
        simulator = service.simulator
        await asyncio.sleep(20)
        assert simulator.plants["b"].current_a > 20
        simulator.change("b", Conditions(**trouble))
        while not service.status()["packs"]["b"]["faults"]:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.05)
        assert told_a(simulator)[0] == 0

        await asyncio.sleep(30)  # An inverter is blamed after 20 s.
        status = service.status()
        found = {each["name"] for pack in status["packs"].values() for each in pack["faults"]}
        assert fault in found
        assert "charge_limit_ignored" not in found
        assert abs(simulator.plants["b"].current_a) < 1
        assert (told_a(simulator)[0], told_a(simulator)[1] > 0) == (0, "discharge" not in blocks)
        assert 4 * 3.3 < simulator.inverter.limits[0] <= 4 * 3.55
        assert [(each["pack"], each["blocks"]) for each in status["inverter"]["blocked_by"]] == [("b", blocks)]
        headline = " ".join(status_text(status).split("\n\n")[0].split())
        assert "pack b must stop" in headline
        assert "open its breaker, remove pack b from the config, and restart" in headline


@pytest.mark.parametrize("phase_s", [0.0, 0.25, 0.5, 0.75])
@pytest.mark.parametrize(
    ("trouble", "within_s"),
    # A JK sends temperatures once a second. Its current is believed for 0.5 s, and then missed for 0.5 s.
    [(COLD, 1.0 + 0.3), (HOT, 1.0 + 0.3), (SILENT, 0.5 + 0.5 + 0.3)],
    ids=["cold", "hot", "silent"],
)
async def test_the_zero_does_not_wait_for_the_next_round(trouble, within_s, phase_s):
    async with closed_loop(site(SUN, a=jk(0), b=jk(1))) as rig:
        await asyncio.sleep(5 + phase_s)
        assert told_a(rig.sim)[0] > 0
        rig.sim.change("b", Conditions(**trouble))
        assert await rig.until(lambda: told_a(rig.sim)[0] == 0, every_s=0.01) <= within_s


async def test_limits_that_fall_in_every_cycle_go_at_once_and_starve_no_frame():
    async with closed_loop(site({}, "victron", a=with_relays(1))) as rig:
        await asyncio.sleep(65.35)
        rig.listen(rig.inverter_wire)
        for step in range(10):
            ordered_a = 50 - 5 * step
            rig.control_loop.controllers["a"].orders.give("charge-current", ordered_a)
            await asyncio.sleep(0.1)
            assert told_a(rig.sim)[0] == ordered_a
        ours = [(time_s, frame_id) for time_s, frame_id, _ in rig.frames if frame_id != 0x305]
        assert len({frame_id for _, frame_id in ours}) == 12
        assert min(b[0] - a[0] for a, b in itertools.pairwise(ours)) == pytest.approx(0.02)


async def test_a_bank_that_was_never_heard_stops_all_until_it_is_taken_out_of_the_config(short_dir):
    async with running(short_dir, config=site(HOUSE, a=jk(0), b=jk(1, **SILENT))) as service:
        await asyncio.sleep(10)
        assert told_a(service.simulator) == (0, 0)
        assert "pack b must stop (waiting for the JK BMS" in service.status()["inverter"]["blocked_by"][0]["text"]
    async with running(short_dir, config=site(HOUSE, a=jk(0))) as service:
        await asyncio.sleep(20)
        assert service.plant.current_a < -35
        assert (service.status()["health"], service.status()["inverter"]["blocked_by"]) == ("ok", [])


async def test_taking_a_latched_bank_out_of_the_config_frees_the_other(short_dir):
    async with running(short_dir, config=site(HOUSE, a=jk(0), b=jk(1))) as service:
        await asyncio.sleep(5)
        service.simulator.change("b", Conditions(cell_reads_v={1: 1.2}))
        await asyncio.sleep(20)
        assert any(fault["latched"] for fault in service.status()["packs"]["b"]["faults"])
    async with running(short_dir, config=site(HOUSE, a=jk(0))) as service:
        await asyncio.sleep(20)
        assert service.plant.current_a < -35


async def test_an_operators_hold_on_a_bank_with_no_relays_holds_all():
    async with closed_loop(site(SUN, a=jk(0), b=jk(1))) as rig:
        await asyncio.sleep(5)
        rig.control_loop.controllers["b"].orders.give("hold-charge")
        await rig.until(lambda: told_a(rig.sim)[0] == 0, limit_s=0.2, every_s=0.01)
        assert told_a(rig.sim)[1] > 0
        assert "on hold by an operator's order" in rig.inverter_status["blocked_by"][0]["text"]


async def test_a_bank_that_reports_its_switch_open_leaves_the_sum_until_it_falls_silent(short_dir):
    async with running(short_dir, config=site(SUN, a=jk(0), b=jk(1, switches_off=["charge"], **COLD))) as service:
        simulator = service.simulator
        await asyncio.sleep(70)
        status = service.status()
        bank = status["packs"]["b"]
        assert (told_a(simulator)[0], status["inverter"]["blocked_by"]) == (90, [])  # 90 % of one bank's 1 C
        assert (simulator.plants["a"].current_a > 50, simulator.plants["b"].current_a) == (True, 0)
        text = "the JK BMS at address 1 has opened its charge switch"
        assert bank["permits"] == [{"blocks": ["charge"], "enforced": True, "text": text}]
        assert text in " ".join(status_text(status, is_whole=True).split())
        simulator.change("b", Conditions(**SILENT))
        await asyncio.sleep(1.8)
        assert told_a(simulator) == (0, 0)


async def test_a_single_jks_open_switches_and_alarm_reach_the_inverter_and_the_status(short_dir):
    async with running(short_dir, config=site({}, a=jk(0))) as service:
        await asyncio.sleep(5)
        service.set(switches_off=["charge", "discharge"])
        await asyncio.sleep(0.7)
        assert told_a(service.simulator) == (0, 0)
        await asyncio.sleep(3)
        service.set(device_faults={"jk": "error"})
        await asyncio.sleep(1)
        pack = service.status()["packs"]["a"]
        assert (pack["health"], pack["charge_allowed"], pack["discharge_allowed"]) == ("warning", False, False)
        assert "the JK BMS at address 0 reports: internal communication failure" in pack["summary"]
        service.set(switches_off=[], device_faults={})
        await asyncio.sleep(15)
        assert (service.status()["health"], min(told_a(service.simulator)) > 0) == ("ok", True)


async def test_a_bank_whose_discharge_switch_opens_and_closes_never_drops_the_load():
    async with closed_loop(site(HOUSE, a=jk(0), b=jk(1))) as rig:
        await asyncio.sleep(40)
        limits_a = []
        rig.control_loop.observers.append(lambda _: limits_a.append(told_a(rig.sim)[1]))
        for switches in (["discharge"], []):
            rig.sim.change("b", Conditions(switches_off=switches))
            await asyncio.sleep(5)
        assert min(limits_a) > 100


async def test_a_switch_that_reports_open_and_still_conducts_is_not_believed():
    async with closed_loop(site(SUN, a=jk(0), b=jk(1, welded=["charge"]))) as rig:
        await asyncio.sleep(20)
        rig.sim.change("b", Conditions(switches_off=["charge"]))
        await rig.until(lambda: told_a(rig.sim)[0] == 0, limit_s=1.3)
        await asyncio.sleep(30)
        assert (told_a(rig.sim)[0], faults(rig, "b")) == (0, set())
        assert "but current flowed through it" in rig.inverter_status["blocked_by"][0]["text"]


@pytest.mark.parametrize("obeys", [True, False])
async def test_the_inverter_is_blamed_for_its_own_charge_and_not_for_another_banks(obeys):
    config = site(SUN | {"obeys_limits": obeys}, a=jk(0, soc_pct=[90]), b=jk(1, soc_pct=[10], **COLD))
    async with closed_loop(config) as rig:
        await asyncio.sleep(28)
        assert rig.sim.plants["b"].current_a > 5
        assert ("charge_limit_ignored" in faults(rig, "b")) == (not obeys)


@pytest.mark.parametrize(
    ("dialect", "trouble", "frame_id", "alarms"),
    [
        ("pylontech", COLD, 0x359, "0000"),  # It has no alarm for a cold that stops only the charge.
        ("pylontech", {"sensor_reads_c": {1: 62}}, 0x359, "0800"),  # hot
        ("victron", COLD, 0x35A, "AA9AAA02"),  # too cold to charge
        ("victron", SILENT, 0x35A, "A9AA6A02"),  # general and internal
    ],
)
async def test_a_fault_that_stops_all_banks_is_an_alarm(dialect, trouble, frame_id, alarms):
    async with closed_loop(site({}, dialect, a=jk(0), b=jk(1))) as rig:
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(5)
        rig.sim.change("b", Conditions(**trouble))
        await asyncio.sleep(8)
        assert last_frame(rig, frame_id).hex().upper().startswith(alarms)


@pytest.mark.parametrize(
    ("wiring", "feedback", "welded", "fault", "can_discharge"),
    [
        ("separate", True, ["charge"], "relay_welded", True),
        ("separate", True, ["charge", "discharge"], "relay_welded", False),
        ("separate", False, ["charge"], "current_while_open", True),
        ("main", True, ["main"], "relay_welded", False),
    ],
)
async def test_a_welded_relay_stops_its_direction_for_all(wiring, feedback, welded, fault, can_discharge):
    async with closed_loop(site(SUN, a=with_relays(1), b=with_relays(2, wiring, feedback))) as rig:
        await asyncio.sleep(40)
        rig.sim.change("b", Conditions(welded=welded, cell_reads_v={1: "nothing"}))
        await rig.until(lambda: fault in faults(rig, "b"), every_s=0.01)
        await rig.until(lambda: told_a(rig.sim)[0] == 0, limit_s=0.05, every_s=0.01)
        await asyncio.sleep(30)
        assert (told_a(rig.sim)[0], told_a(rig.sim)[1] > 0) == (0, can_discharge)
        assert "charge_limit_ignored" not in faults(rig, "b")
        assert "has a welded relay" in rig.inverter_status["blocked_by"][0]["text"]


async def test_banks_with_no_relays_never_wait_to_join_and_the_weaker_ones_limit_binds():
    weak = jk(1, gain_error_pct=[-2]) | {"limits": {"charge_max_a": 50}}  # It reads 0.26 V lower, twice match_v.
    async with closed_loop(site(SUN, a=jk(0), b=weak)) as rig:
        await asyncio.sleep(150)
        assert [decision.holds for decision in rig.control_loop.latest.decisions.values()] == [{}, {}]
        assert told_a(rig.sim)[0] == pytest.approx(2 * 0.9 * 50, rel=0.05)


@pytest.mark.parametrize(
    ("bank", "joins"),
    [
        ({"soc_pct": [50]}, True),
        ({"soc_pct": [1]}, False),
        ({"soc_pct": [1], "ambient_c": -30}, False),
        (SILENT, False),
        ({"soc_pct": [1], "switches_off": ["charge", "discharge"]}, True),
    ],
    ids=["matching", "empty", "empty and faulted", "silent", "switched off"],
)
async def test_a_pack_with_relays_must_match_a_bank_without(bank, joins):
    async with closed_loop(site({}, a=with_relays(1), b=jk(1, **bank))) as rig:
        ever_closed = set()
        rig.control_loop.observers.append(lambda _: ever_closed.update(rig.plant.outputs & BOTH))
        await asyncio.sleep(15)
        assert ever_closed == (BOTH if joins else set())
