"""Slow and garbled replies, through the real master in virtual time."""

import asyncio
import itertools
import random
import re

import pytest

from bmsd.cli.view import status_text
from bmsd.config.root import Config
from bmsd.daemon.status import status_of
from tests.support import PACK, PACK_TOML, closed_loop, config_of, eventually, running

CLOSED = {"charge", "discharge"}
PACK_REPLY, CELL_IDENTITY = 0x111, 0x601


class Delay:
    """Holds the master's incoming frames back, in order, by a time that is drawn from `range_s`."""

    def __init__(self, master, range_s, applies=lambda frame_id: True):
        self.range_s, self._applies, self._due_s = range_s, applies, 0
        self._loop, self._random = asyncio.get_running_loop(), random.Random(1)
        self._receive, master.link.on_frame = master.link.on_frame, self._hold

    def _hold(self, frame_id, data):
        if not self._applies(frame_id):
            return self._receive(frame_id, data)
        self._due_s = max(self._due_s + 1e-6, self._loop.time() + self._random.uniform(*self.range_s))
        return self._loop.call_at(self._due_s, self._receive, frame_id, data)


def from_cell_nodes(frame_id):
    return frame_id > 0x400


def one_chip(cells, **pack):
    return {"cells": cells, "nodes": [{"id": 1, "cells": cells, "temperatures": 2}]} | pack


def status(rig):
    return status_of(rig.control_loop, {}, 0) | {"inverter": None}


async def stays_on_and_protects(rig):
    await rig.closed(limit_s=30)
    rig.events.clear()
    await asyncio.sleep(100 * rig.control_loop.config.poll.period_s)
    assert (rig.trips, rig.plant.outputs) == ([], CLOSED)
    document = status(rig)
    rig.set(cell_reads_v={rig.plant.pack.cells: 4.3})
    took_s = await rig.until(lambda: "charge" not in rig.plant.outputs, every_s=0.01)
    assert took_s <= document["packs"]["main"]["reaction_s"]["cell_over_voltage"] + document["cycle"]["period_s"]
    assert (rig.trips, rig.control_loop.missed_cycles) == (["cell_over_voltage"], 0)


@pytest.mark.parametrize(
    ("pack", "range_s", "applies"),
    [
        ({"cells": 16}, (0.008, 0.016), bool),
        ({"cells": 8}, (0.02, 0.03), bool),
        ({"cells": 32}, (0.001, 0.016), bool),
        ({"cells": 96}, (0.002, 0.004), bool),
        ({"cells": 16, "nodes": [{"id": 1, "count": 2, "cells": 8}]}, (0.01, 0.02), bool),
        (one_chip(4, poll={"period_ms": 500}), (0.12, 0.25), from_cell_nodes),
        (one_chip(3, poll={"period_ms": 300}), (0.2, 0.22), from_cell_nodes),
        (one_chip(6, poll={"period_ms": 500}), (0.12, 0.25), from_cell_nodes),
        (one_chip(16, poll={"period_ms": 500}), (0.15, 0.25), from_cell_nodes),
        (one_chip(24), (0.014, 0.016), bool),
        (one_chip(8, poll={"period_ms": 1000}), (0.2, 0.35), from_cell_nodes),
    ],
)
async def test_latency_that_the_period_has_room_for_leaves_the_period_alone(pack, range_s, applies):
    async with closed_loop(**pack) as rig:
        Delay(rig.control_loop, range_s, applies)
        await stays_on_and_protects(rig)
        assert (rig.control_loop.config.poll, rig.control_loop.timing.problem) == (rig.config.poll, None)
        assert range_s[0] <= status(rig)["bus"]["latency_s"] <= range_s[1] + 0.001


@pytest.mark.parametrize(
    ("pack", "range_s", "applies", "culprit"),
    [
        ({"cells": 96}, (0.012, 0.016), bool, "the CAN adapter"),
        ({"cells": 4}, (0.11, 0.13), bool, "the CAN adapter"),
        (one_chip(4), (0.12, 0.25), from_cell_nodes, "replies from node 1 take"),
        (one_chip(8, poll={"period_ms": 400}), (0.45, 0.55), from_cell_nodes, "replies from node 1 take"),
    ],
)
async def test_a_pack_that_could_not_come_up_gets_a_longer_period_and_says_so(pack, range_s, applies, culprit):
    async with closed_loop(**pack) as rig:
        Delay(rig.control_loop, range_s, applies)
        await stays_on_and_protects(rig)
        document, configured_s = status(rig), rig.config.poll.period_s
        period_s = document["cycle"]["period_s"]
        assert document["cycle"]["configured_period_s"] == configured_s < period_s <= 5 * configured_s
        assert document["packs"]["main"]["reaction_s"]["cell_over_voltage"] == pytest.approx(2 * period_s)
        assert f"polling every {1000 * period_s:.0f} ms" in status_text(document)
        assert f"over-voltage {2 * period_s:g} s" in status_text(document)
        assert culprit in rig.control_loop.timing.problem
        rig.kill_master()
        took_s = await rig.until(lambda: not rig.plant.outputs)
        assert took_s == pytest.approx(document["cycle"]["lease_s"], abs=period_s + 0.1)


async def test_the_longer_period_is_a_warning_and_ends_with_its_cause(short_dir):
    async with running(short_dir) as service:
        delay = Delay(service.control_loop, (0.15, 0.15))
        await eventually(lambda: "grown from 100" in service.recorder.problems.get("polling", ""))
        await eventually(lambda: service.plant.outputs == CLOSED)
        assert service.status()["health"] == "warning"
        delay.range_s, outputs = (0, 0), set()
        service.control_loop.observers.append(lambda cycle: outputs.add(service.plant.outputs))
        await eventually(lambda: not service.recorder.problems, limit_s=120)
        document = service.status()
        assert (document["cycle"]["period_s"], document["cycle"]["lease_s"]) == (0.1, 1)
        await eventually(lambda: service.control_loop.timing.in_flight == 2, limit_s=120)
        assert outputs == {frozenset(CLOSED)}


@pytest.mark.parametrize(("applies", "culprit"), [(bool, "the CAN adapter"), (lambda i: i & 0x4FF == 0x403, "node 3")])
async def test_past_the_bound_the_pack_stays_off_and_the_delay_is_blamed(applies, culprit):
    async with closed_loop() as rig:
        Delay(rig.control_loop, (0.7, 0.7), applies)
        await asyncio.sleep(10)
        for _ in range(20):
            await asyncio.sleep(1)
            summary = status(rig)["packs"]["main"]["summary"]
            assert (culprit in summary, "700 ms" in summary, "poll.period_ms" in summary) == (True, True, True)
        assert (rig.control_loop.config.poll.period_ms, rig.plant.outputs & CLOSED) == (100, set())


async def test_a_dead_node_is_still_blamed_on_a_slow_link_and_buys_no_time():
    async with closed_loop(cells=16) as rig:
        Delay(rig.control_loop, (0.008, 0.016))
        await rig.closed()
        rig.set(silent_nodes=[7])
        await rig.until(lambda: not rig.plant.outputs & CLOSED, limit_s=1)
        await asyncio.sleep(20)
        assert status(rig)["packs"]["main"]["summary"] == "node 7 does not answer"
        assert (rig.control_loop.config.poll.period_ms, rig.control_loop.timing.problem) == (100, None)


async def test_a_running_pack_is_never_slowed_for_another():
    other = PACK | {"nodes": [{"id": 5, "count": 4}], "pack_node": 2}
    async with closed_loop(Config.model_validate({"packs": {"main": PACK, "other": other}})) as rig:
        Delay(rig.control_loop, (0.15, 0.15), lambda frame_id: frame_id & 0x4FF == 0x406)
        await asyncio.sleep(30)
        assert (rig.control_loop.config.poll.period_ms, rig.plant.outputs, rig.trips) == (100, CLOSED, [])
        assert "replies from node 6 take up to 150 ms" in status(rig)["packs"]["other"]["summary"]


async def test_lost_frames_and_stalls_do_not_pass_for_latency():
    async with closed_loop(cells=16, sim={"frame_loss": 0.05}) as rig:
        stalls_s = itertools.cycle([0] * 700 + [1.5])
        rig.listen().on_frame = lambda *frame: rig.loop.stall(next(stalls_s))
        timings = set()
        rig.control_loop.observers.append(lambda cycle: timings.add(rig.control_loop.timing))
        await rig.until(lambda: rig.control_loop.missed_cycles > 200)
        assert {(timing.period_ms, timing.in_flight, timing.problem) for timing in timings} == {(100, 2, None)}


async def test_no_node_gets_a_third_poll_while_the_round_fits_without():
    async with closed_loop(cells=32, nodes=[{"id": 1, "count": 4, "cells": 8}]) as rig:
        Delay(rig.control_loop, (0.012, 0.012))
        await rig.closed()
        await asyncio.sleep(1)
        rig.listen()
        await asyncio.sleep(2)
        assert rig.control_loop.timing.in_flight > 2
    sent_s = [time_s for time_s, frame_id, _ in rig.frames if frame_id == 0x201]
    assert min(third_s - first_s for first_s, third_s in zip(sent_s, sent_s[2:], strict=False)) > 0.0119


@pytest.mark.parametrize("buffers", [1, 2])
@pytest.mark.parametrize(("cells", "converts_s"), [(8, 0.12), (16, 0.06), (24, 0.1)])
async def test_a_chip_that_takes_its_polls_in_turn_and_drops_the_rest_gets_time_instead(cells, converts_s, buffers):
    async with closed_loop(**one_chip(cells, poll={"period_ms": 400})) as rig:
        receive, due_s = rig.control_loop.link.on_frame, [0]

        def convert(frame_id, data):
            if not from_cell_nodes(frame_id):
                receive(frame_id, data)
            elif sum(time_s > rig.loop.time() + 1e-6 for time_s in due_s[-3:]) <= buffers:
                due_s.append(max(due_s[-1], rig.loop.time()) + converts_s)
                rig.loop.call_at(due_s[-1], receive, frame_id, data)

        rig.control_loop.link.on_frame = convert
        await stays_on_and_protects(rig)
        assert rig.control_loop.config.poll.period_s > cells / 2 * converts_s


async def test_a_slow_node_that_restarts_is_known_again_although_its_identity_comes_a_cycle_late():
    async with closed_loop(cells=2, poll={"period_ms": 500}) as rig:
        Delay(rig.control_loop, (0.3, 0.3))
        await rig.closed()
        rig.sim.nodes["node 2"].restart()
        await rig.until(lambda: rig.decision.cell_v[1] is None)
        await rig.until(lambda: rig.decision.cell_v[1], limit_s=2)


@pytest.mark.parametrize(("garbled_id", "length"), [(PACK_REPLY, 6), (0x401, 8), (CELL_IDENTITY, 8)])
async def test_no_single_wrong_digit_in_a_reply_opens_a_relay(garbled_id, length):
    async with closed_loop(config_of(cells=1, sim={"load_a": 1})) as rig:
        await rig.closed()
        receive, masks = rig.control_loop.link.on_frame, []

        def garble(frame_id, data):
            mask = masks.pop() if masks and frame_id == garbled_id else 0
            receive(frame_id, (int.from_bytes(data) ^ mask).to_bytes(len(data)))

        rig.control_loop.link.on_frame = garble
        for digit, flipped in itertools.product(range(2 * length), (1, 2, 4, 8, 15)):
            masks.append(flipped << 4 * digit)
            await asyncio.sleep(2)
            assert (masks, [e.text for e in rig.events if e.kind in ("trip", "open")]) == ([], []), (digit, flipped)


def test_check_prints_the_room_for_latency_and_refuses_only_a_budget_that_does_not_fit(bmsd, write):
    pack = PACK_TOML.replace("cells = 4", "cells = 96")
    status, out, _ = bmsd("check", "--config", write("a.toml", pack))
    # 97 polls of about 0.96 ms have 70 ms: in 49 turns with two in flight, and in 13 with eight.
    rooms_ms = re.search(r"room for (\S+) ms a poll, or (\S+) ms", out).groups()
    assert (status, rooms_ms) == (0, (f"{70 / 49 - 0.96:.1f}", f"{70 / 13 - 0.96:.1f}"))
    assert "a margin of 1.4 ms" in bmsd("check", "--config", write("a.toml", f"{pack}[poll]\nlatency_ms = 3"))[1]
    status, _, err = bmsd("check", "--config", write("a.toml", f"{pack}[poll]\nlatency_ms = 16"))
    assert (status, "16 ms of latency" in err, "poll.period_ms = 320" in err) == (1, True, True)
