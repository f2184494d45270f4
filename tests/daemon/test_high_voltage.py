"""The byd, pylontech-hv and simpbms dialects in closed loop."""

import asyncio
import itertools
import struct

import pytest

from bmsd.bus.link import EXTENDED_ID
from bmsd.config.root import Config
from bmsd.core.control.bars import BOTH_BARRED
from bmsd.core.system import System
from bmsd.core.types import BOTH, CHARGE, NEITHER, Permit, Readings
from tests import lab
from tests.daemon.test_inverter import home
from tests.inverter_captures import BYD_IDENTITY, GROWATT, PYLONTECH_IDENTITY, PYLONTECH_READINGS, SUNGROW
from tests.support import closed_loop, running

PACK = {
    "chemistry": "lfp",
    "cells": 8,
    "capacity_ah": 20,
    "nodes": [{"id": 1, "cells": 8}],
    "limits": {"charge_max_a": 10, "discharge_max_a": 30},
    "relays": {"wiring": "main"},
    "balancing": {"strategy": "off"},
}
BYD_PERIODS_S = {0x110: 2, 0x150: 10, 0x1D0: 10, 0x210: 10, 0x190: 60}


def site(dialect, period_ms=500, pack_sim=None, **inverter):
    packs, inverter = {"main": PACK | {"sim": pack_sim or {}}}, {"dialect": dialect, "channel": "can1"} | inverter
    return Config.model_validate({"packs": packs, "inverter": inverter, "poll": {"period_ms": period_ms}})


def deye(pack_sim, **sun_and_house):
    return site("byd", pack_sim=pack_sim, sim={"ignores_zero_limits": True} | sun_and_house)


def from_file(name):
    lines = [line.split() for line in (lab.DATA / "can" / name).read_text().splitlines()]
    return [(float(time.strip("()")), frame) for time, _, frame in lines]


async def play(folder, config, capture):
    """Plays a capture at the whole daemon. Returns what it sent within 50 ms of each time at which frames went."""
    async with running(folder, config=config) as service:
        del service.inverter_wire.links[0]  # The capture takes the simulated inverter's place.
        service.simulator.inverter.port.speak = list
        await asyncio.sleep(70.2)
        link, heard, answers = service.inverter_wire.attach(), [], []
        link.on_frame = lambda frame_id, data: heard.append((frame_id & ~EXTENDED_ID, data))
        link.maintain()
        loop = asyncio.get_running_loop()
        started_s = loop.time()
        for time_s, frames in itertools.groupby(capture, lambda line: line[0]):
            await asyncio.sleep(started_s + time_s - loop.time())
            heard.clear()
            for id_text, data in (frame.split("#") for _, frame in frames):
                link.send(int(id_text, 16) | EXTENDED_ID * (len(id_text) > 3), bytes.fromhex(data))
            await asyncio.sleep(0.05)
            answers.append([frame for frame in heard if frame[0] not in BYD_PERIODS_S])
        return answers


@pytest.mark.parametrize("is_from_file", [False, pytest.param(True, marks=pytest.mark.lab)])
async def test_a_sungrow_gets_the_identity_when_first_heard_and_when_it_asks(is_from_file, short_dir):
    capture = from_file("byd_hvs/sungrow_hello.log") if is_from_file else SUNGROW
    answers = await play(short_dir, site("byd"), capture)
    assert [[frame_id for frame_id, _ in frames] for frames in answers[:4]] == [[], BYD_IDENTITY, [], BYD_IDENTITY]
    assert not any(answers[4:])


@pytest.mark.parametrize("is_from_file", [False, pytest.param(True, marks=pytest.mark.lab)])
async def test_a_growatt_gets_both_of_its_answers(is_from_file, short_dir):
    capture = from_file("pylontech_hv/growatt_sph_poll.log")[:3] if is_from_file else GROWATT
    to_wake, to_polls = await play(short_dir, site("pylontech-hv"), capture)
    assert (to_wake, [frame_id for frame_id, _ in to_polls]) == ([], PYLONTECH_IDENTITY + PYLONTECH_READINGS)
    assert struct.unpack("<4H", dict(to_polls)[0x4220])[2:] == (30_000 + 90, 30_000 + 270)


@pytest.mark.parametrize(("dialect", "periods_s"), [("byd", BYD_PERIODS_S), ("simpbms", {0x351: 0.5, 0x373: 0.5})])
async def test_each_frame_keeps_its_period_and_the_limits_stay_under_the_rating(dialect, periods_s):
    async with closed_loop(site(dialect, max_current_a=25)) as rig:
        await asyncio.sleep(5)
        rig.listen(rig.inverter_wire)
        await asyncio.sleep(125)
        for frame_id, period_s in periods_s.items():
            times_s = [time_s for time_s, seen_id, _ in rig.frames if seen_id == frame_id]
            assert {round(b - a, 1) for a, b in itertools.pairwise(times_s)} == {period_s}
        assert (rig.sim.inverter.limits[1:], rig.control_loop.inverter.problem) == ((9, 25), None)


@pytest.mark.parametrize("dialect", ["byd", "pylontech-hv", "simpbms"])
async def test_a_lost_node_brings_zero_limits_in_that_cycle_without_a_poll(dialect):
    async with closed_loop(site(dialect, period_ms=100)) as rig:
        await rig.until(lambda: rig.sim.inverter.limits[1] > 1)
        rig.sim.inverter.port.speak = list
        rig.set(silent_nodes=[1])
        await rig.until(lambda: rig.faults, every_s=0.01)
        await asyncio.sleep(0.05)
        assert rig.sim.inverter.limits[1:] == (0, 0)
        assert rig.sim.inverter.port.soc_pct not in (0, 100)


@pytest.mark.parametrize(("dialect", "silent_s", "is_sent_to"), [("byd", 180, True), ("pylontech-hv", 60, False)])
async def test_the_contactor_does_not_wait_for_the_inverter_whose_silence_is_a_warning(dialect, silent_s, is_sent_to):
    async with closed_loop(site(dialect)) as rig:
        rig.sim.inverter.port.speak = list
        rig.listen(rig.inverter_wire)
        assert await rig.closed() < 2
        assert await rig.until(lambda: rig.control_loop.inverter.problem, 200) == pytest.approx(silent_s, abs=3)
        assert ("main" in rig.plant.outputs, bool(rig.frames)) == (True, is_sent_to)


class Witness:
    """Notes each cycle's state of charge on the wire, and checks that none invites a charge that is barred."""

    def __init__(self, rig):
        self.rig, self.socs_pct, self.cell_v = rig, [], []
        rig.control_loop.observers.append(self.observe)

    def observe(self, cycle):
        port = self.rig.sim.inverter.port
        assert port.soc_pct != 0 or port.limits[1] > 0
        self.socs_pct.append(port.soc_pct)
        self.cell_v += filter(None, self.rig.decision.cell_v)

    def times_told(self, soc_pct):
        return [told_pct for told_pct, _ in itertools.groupby(self.socs_pct)].count(soc_pct)

    @property
    def moves(self):
        return [event.kind for event in self.rig.events if event.name == "main"]


async def test_a_deye_stops_at_one_full_cell():
    async with closed_loop(deye({"soc_pct": [99.9, *[60] * 7]}, solar_peak_w=300)) as rig:
        witness = Witness(rig)
        await asyncio.sleep(600)
        assert (rig.trips, witness.moves, max(witness.cell_v) < 3.65) == ([], ["close"], True)
        assert 1 <= witness.times_told(100) <= 6
        assert rig.plant.current_a < 0.5


async def test_a_deye_stops_at_one_empty_cell_and_charges_from_the_grid():
    async with closed_loop(deye({"soc_pct": [1.7, *[40] * 7]}, house_w=200)) as rig:
        witness = Witness(rig)
        await rig.until(lambda: rig.plant.current_a > 1, limit_s=600)
        assert (rig.sim.inverter.port.soc_pct, rig.sim.inverter.limits[2]) == (0, 0)
        await asyncio.sleep(300)
        assert (rig.trips, witness.moves, min(witness.cell_v) > 2.5) == ([], ["close"], True)
        assert witness.times_told(0) <= 5  # Waits of 10, 20, 40, 80 and 160 s fill the time.


@pytest.mark.parametrize("dialect", ["byd", "pylontech-hv"])
@pytest.mark.parametrize("has_override", [True, False])
async def test_only_the_override_keeps_a_deye_from_charging_cold_cells(dialect, has_override):
    sim = {"ignores_zero_limits": True, "solar_peak_w": 200}
    async with closed_loop(site(dialect, pack_sim={"ambient_c": 0.5}, soc_override=has_override, sim=sim)) as rig:
        await asyncio.sleep(40)
        assert ("charge_limit_ignored" in rig.trips) != has_override
        assert (rig.sim.inverter.port.soc_pct == 100) == has_override
        assert rig.decision.estimate.soc_pct < 90  # Only the wire carries it.


async def test_cold_and_empty_opens_the_contactor_until_the_pack_is_warm():
    async with closed_loop(deye({"soc_pct": [1.7, *[40] * 7], "ambient_c": 0.5}, house_w=200)) as rig:
        witness = Witness(rig)
        await rig.until(lambda: witness.moves == ["close", "open"], limit_s=900)
        assert rig.decision.why_open["main"] == BOTH_BARRED.reason
        await asyncio.sleep(600)
        assert (witness.times_told(0), witness.moves.count("open") <= 6) == (0, True)
        rig.set(ambient_c=25)
        await rig.until(lambda: rig.plant.current_a > 0.3, limit_s=1200)
        assert (rig.trips, min(witness.cell_v) > 2.5) == ([], True)


async def test_packs_in_parallel_join_and_one_that_is_lost_bars_nothing():
    async with closed_loop(home({}, {}, period_ms=500, dialect="byd", house_w=200, ignores_zero_limits=True)) as rig:
        witness = Witness(rig)
        await rig.until(lambda: all(plant.outputs >= BOTH for plant in rig.sim.plants.values()), limit_s=5)
        rig.set(silent_nodes=[1])
        await asyncio.sleep(20)
        assert (rig.sim.plants["pack2"].current_a < -10, witness.times_told(0), witness.times_told(100)) == (True, 0, 0)


class OwnBms:
    """The core, for a healthy pack whose own BMS gives a permit."""

    def __init__(self):
        self.system, self.now_s = System(site("byd", period_ms=100)), 0.0

    def closed_over(self, seconds, allowed=BOTH, charge_a=5, discharge_a=20):
        """The contactor's state in each cycle."""
        states = []
        for _ in range(round(10 * seconds)):
            permit = Permit(allowed, "its own BMS", charge_a, discharge_a, opens_relays=False)
            self.now_s += 0.1
            decisions = self.system.step({"main": Readings([3.3] * 8, [25.0], 0.0, permits=(permit,))}, self.now_s)
            states.append("main" in decisions["main"].outputs)
        return states


@pytest.mark.parametrize("nothing", [{"charge_a": 0, "discharge_a": 0}, {"allowed": NEITHER}])
def test_a_packs_own_bms_opens_the_contactor_only_if_it_bars_both_ways_for_a_second(nothing):
    pack = OwnBms()
    assert pack.closed_over(1)[1:] == [True] * 9
    assert all(pack.closed_over(0.3, **nothing) + pack.closed_over(5) + pack.closed_over(5, charge_a=0))
    assert pack.system.battery.barred == CHARGE
    assert not any(pack.closed_over(60, **nothing)[12:])
    assert pack.closed_over(11, discharge_a=0).index(True) == pytest.approx(100, abs=2)


def test_a_pack_with_no_room_at_the_start_never_closes_and_each_return_doubles_the_wait():
    pack, waits_s = OwnBms(), []
    assert not any(pack.closed_over(5, NEITHER))
    for _ in range(3):
        waits_s.append(round(pack.closed_over(41).index(True) / 10))
        pack.closed_over(2, NEITHER)
    assert waits_s == [10, 20, 40]
