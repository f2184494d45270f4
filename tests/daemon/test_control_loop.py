"""The master and the simulated pack, in closed loop and virtual time."""

import asyncio
import itertools
import re

import pytest

from bmsd.config.root import Config
from bmsd.paths import DEFAULT_DBC
from tests.support import ALL_SENSORS, PACK, closed_loop, config_of

RELAY_COMMAND, CELL_POLL, CELL_REPLY = 0x011, 0x200, 0x400
FAST = {"capacity_ah": 0.25, "limits": {"charge_max_a": 1.0}}  # a small cell moves quickly


def sent(rig, frame_id):
    return [(time_s, data) for time_s, seen_id, data in rig.frames if seen_id == frame_id]


def spread_mv(rig):
    voltages = [cell.ocv_v for cell in rig.plant.cells]
    return 1000 * (max(voltages) - min(voltages))


async def test_each_node_is_polled_by_id_on_absolute_deadlines():
    async with closed_loop() as rig:
        rig.listen()
        rig.control_loop.observers.append(lambda cycle: rig.loop.stall(0.03))  # Work must not stretch the period.
        await asyncio.sleep(10.05)
    for node in range(1, 5):
        times_s = [time_s for time_s, data in sent(rig, CELL_POLL + node) if data[0] >> 6 == data[1] & 3 == 0]
        assert times_s[:100] == pytest.approx([number / 10 for number in range(100)])


async def test_no_more_than_two_polls_are_ever_unanswered():
    async with closed_loop(cells=24) as rig:
        rig.listen()
        await asyncio.sleep(1)
    is_poll = [0x200 < i < 0x300 or i == 0x101 for _, i, _ in rig.frames if i != RELAY_COMMAND]
    assert max(itertools.accumulate(1 if poll else -1 for poll in is_poll)) == 2


async def test_four_matched_cells_charge_from_3v52_to_3v60_in_ten_minutes_and_none_is_bled():
    # The paper gives no capacity; 1.4 Ah is what its 0.1 Ah and 80 mV imply on the simulator's curve.
    async with closed_loop(capacity_ah=1.4, sim={"soc_pct": [23.3], "charger_a": 0.6}) as rig:
        chosen = set()
        rig.control_loop.observers.append(lambda cycle: chosen.update(rig.decision.balancing))
        assert [cell.voltage_v for cell in rig.plant.cells] == pytest.approx([3.52] * 4, abs=0.005)
        await asyncio.sleep(600)
        assert rig.decision.cell_v == pytest.approx([3.60] * 4, abs=0.005)
        assert (chosen, rig.trips) == (set(), [])


async def test_a_pack_150_mv_apart_comes_within_50_and_no_cell_passes_its_limit():
    async with closed_loop(**FAST, sim={"soc_pct": [80, 81, 94.3, 80], "charger_a": 0.4}) as rig:
        highest_v = []
        rig.control_loop.observers.append(lambda cycle: highest_v.append(max(c.voltage_v for c in rig.plant.cells)))
        assert spread_mv(rig) > 150
        await rig.until(lambda: spread_mv(rig) < 50, limit_s=900)
        # The delay allows three samples beyond the limit for each trip.
        assert sum(v > 4.251 for v in highest_v) <= 3 * rig.trips.count("cell_over_voltage") + 3


async def test_a_charger_set_too_high_is_cut_off_within_what_the_delay_explains():
    async with closed_loop(**FAST, sim={"soc_pct": [80], "charger_a": 0.5, "charger_cell_v": 5, "noise_mv": 0}) as rig:
        highest_v = []
        rig.control_loop.observers.append(lambda cycle: highest_v.append(rig.plant.cells[0].voltage_v))
        await rig.until(lambda: rig.trips, limit_s=600)
        # At 2 C on 1.2 V per unit of charge, plus polarisation, 0.3 s is under 1 mV; the ADC rounds by 0.5 mV.
        assert 4.25 < max(highest_v) < 4.2515


@pytest.mark.parametrize("offset_ms", [0.001, 1, 50, 99])
@pytest.mark.parametrize("bleeding", [False, True])
async def test_the_relay_command_follows_a_voltage_crossing_within_300_ms(offset_ms, bleeding):
    async with closed_loop(sim={"soc_pct": [70, 80 if bleeding else 70], "charger_a": 1}) as rig:
        rig.listen()
        await asyncio.sleep(5 + offset_ms / 1000)
        assert any(rig.plant.bleed_a) == bleeding
        rig.set(cell_reads_v={2: 4.26})
        crossed_s = rig.loop.time()
        await asyncio.sleep(1)
    opened_s = next(time_s for time_s, data in sent(rig, RELAY_COMMAND) if time_s > 1 and not data[1] & 1)
    assert 0.2 <= opened_s - crossed_s <= 0.3


async def test_a_node_under_suspicion_keeps_its_place_beside_its_neighbours():
    """Read later than they are, it would see their bleed stop early, and be the first to miss a slow round."""
    async with closed_loop(cells=8) as rig:
        await rig.closed()
        await asyncio.sleep(0.05)
        rig.listen()
        rig.set(cell_reads_v={1: 4.3})
        await rig.until(lambda: rig.trips)
    polled = [i - CELL_POLL for _, i, data in rig.frames if CELL_POLL < i < 0x300 and data[0] >> 6 == data[1] & 3 == 0]
    assert polled == [1, 2, 3, 4, 5, 6, 7, 8] * 3


async def test_no_packs_relay_frame_waits_for_an_estimate():
    other = PACK | {"nodes": [{"id": 5, "count": 4}], "pack_node": 2}
    async with closed_loop(Config.model_validate({"packs": {"main": PACK, "other": other}})) as rig:
        await rig.closed()
        estimator, link, sent_s = rig.control_loop.controllers["main"].estimator, rig.control_loop.link, {}
        step, send = estimator.step, link.send
        estimator.step = lambda *arguments: rig.loop.stall(0.03) or step(*arguments)
        link.send = lambda frame_id, data: sent_s.update({frame_id: rig.loop.time()}) or send(frame_id, data)
        await asyncio.sleep(0.25)
        assert [sent_s[RELAY_COMMAND], sent_s[RELAY_COMMAND + 1]] == pytest.approx([rig.control_loop.latest.now_s] * 2)


@pytest.mark.parametrize(
    ("conditions", "fault", "left"),
    [
        ({"cell_reads_v": {3: 4.3}}, "cell_over_voltage", {"discharge"}),
        ({"cell_reads_v": {3: 2.9}}, "cell_under_voltage", {"charge"}),
        ({"sensor_reads_c": {4: 50}}, "charge_over_temperature", {"discharge", "fan"}),
        ({"sensor_reads_c": {4: -5}}, "charge_under_temperature", {"discharge"}),
        ({"charger_a": 3}, "charge_over_current", {"discharge"}),
        ({"load_a": 6}, "discharge_over_current", {"charge"}),
        ({"silent_nodes": [2]}, "node_lost", set()),
        ({"cell_reads_v": {1: "nothing"}}, "missing_reading", set()),
        ({"cell_reads_v": {1: 0.1}}, "implausible_reading", set()),
        ({"loose_wire_above_cell": 2}, "loose_sense_wire", set()),
        ({"twin_nodes": [3]}, "duplicate_node_id", set()),
        ({"node_versions": {3: 2}}, "wrong_protocol", set()),
        ({"interlock_open": True}, "interlock_open", set()),
        ({"stuck_open": ["charge"]}, "relay_stuck_open", set()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("noise_mv", [0, 0.5])
async def test_each_fault_reaches_the_relays_and_ends_with_its_cause(conditions, fault, left, noise_mv):
    sensors = ALL_SENSORS | {"pack_voltage": False, "interlock_latches": False}
    async with closed_loop(sensors=sensors, sim={"noise_mv": noise_mv}) as rig:
        await rig.closed()
        healthy = {name: getattr(rig.plant.conditions, name) for name in conditions}
        rig.set(**conditions)
        await rig.until(lambda: rig.plant.outputs == left | {"alarm"}, limit_s=4)
        assert rig.faults == {fault}
        rig.set(**healthy)
        await rig.until(lambda: rig.plant.outputs == {"charge", "discharge"}, limit_s=11)


async def test_a_reading_stuck_at_a_healthy_value_is_caught_by_the_pack_voltage():
    async with closed_loop(**FAST, sensors=ALL_SENSORS, sim={"cell_reads_v": {1: 3.5}, "charger_a": 0.5}) as rig:
        await rig.until(lambda: rig.trips, limit_s=600)
        assert rig.trips == ["cell_sum_mismatch"]


async def test_lead_resistance_neither_starts_the_neighbours_nor_hides_an_over_voltage():
    sim = {"soc_pct": [85, 97, 85, 85], "charger_a": 2, "charger_cell_v": 4.3, "lead_ohm": 0.136}
    async with closed_loop(sim=sim) as rig:
        chosen, errors_v, true_v = set(), [], []

        def watch(cycle):
            chosen.update(rig.decision.balancing)
            true_v.append(rig.plant.cells[1].voltage_v)
            errors_v.append(cycle.readings["main"].cell_v[1] - true_v[-1])

        rig.control_loop.observers.append(watch)
        await rig.until(lambda: rig.trips, limit_s=600)
        assert (chosen, rig.trips) == ({2}, ["cell_over_voltage"])
        assert min(errors_v) == pytest.approx(-0.19, abs=0.02)
        assert max(true_v) < 4.253


async def test_lost_frames_are_retried_within_the_cycle():
    async with closed_loop(sim={"frame_loss": 0.05}) as rig:
        gaps = []
        rig.control_loop.observers.append(lambda cycle: gaps.append(None in cycle.readings["main"].cell_v))
        await asyncio.sleep(60)
        # One try fails a third of the cycles; three tries, one in 270.
        assert sum(gaps[10:]) < 10
        assert (rig.trips, rig.control_loop.missed_cycles) == ([], 0)
        assert rig.control_loop.poller.retries > 200


async def test_dead_nodes_do_not_slow_another_packs_cycle_and_all_come_back():
    other = PACK | {"cells": 100, "nodes": [{"id": 10, "count": 100}], "pack_node": 2}
    config = Config.model_validate({"packs": {"other": other, "main": PACK}})
    async with closed_loop(config) as rig:
        await rig.closed()
        delays_s = []
        rig.control_loop.observers.append(lambda cycle: delays_s.append(rig.loop.time() - cycle.now_s))
        rig.set(silent_nodes=list(range(10, 110)))
        await asyncio.sleep(5)
        assert rig.faults == {"node_lost"}
        assert rig.sim.plants["main"].outputs == {"charge", "discharge"}
        assert (rig.control_loop.missed_cycles, delays_s[-10:]) == (0, pytest.approx([0] * 10, abs=1e-6))
        rig.set(silent_nodes=list(range(10, 109)))
        await rig.until(lambda: rig.decision.cell_v[99], limit_s=1)
        rig.set(silent_nodes=[])
        await rig.closed(limit_s=7)


async def test_booting_without_a_node_waits_for_it():
    async with closed_loop(sim={"silent_nodes": [3]}) as rig:
        await asyncio.sleep(30)
        assert (rig.decision.waiting_for, rig.plant.outputs, rig.events) == (["node 3"], set(), [])
        rig.set(silent_nodes=[])
        await rig.closed(limit_s=0.4)


@pytest.mark.parametrize(
    "pack",
    [
        {"cells": 1},
        {"cells": 28, "nodes": [{"id": 250, "cells": 24, "temperatures": 12}, {"id": 7, "cells": 3}, {"id": 1}]},
        {"cells": 2, "nodes": [{"id": 9, "cells": 2, "temperatures": 5}], "sensors": {"current": "cell-node"}},
        {"cells": 250, "poll": {"period_ms": 200}},
        {"cells": 1024, "nodes": [{"id": 1, "count": 64, "cells": 16}], "poll": {"period_ms": 400}},
    ],
    ids=lambda pack: f"{pack['cells']} cells",
)
async def test_every_cell_of_any_layout_is_read_and_bled_in_its_place(pack):
    soc_pct = [50] * (pack["cells"] - 1) + [60]
    async with closed_loop(**pack, sim={"soc_pct": soc_pct, "noise_mv": 0, "charger_a": 1}) as rig:
        await rig.closed()
        await asyncio.sleep(10.5 * rig.config.poll.period_s)
        assert rig.decision.cell_v == pytest.approx([cell.emf_v + 0.024 for cell in rig.plant.cells], abs=0.002)
        assert [bool(a) for a in rig.plant.bleed_a] == [False] * (pack["cells"] - 1) + [pack["cells"] > 1]
        assert rig.control_loop.latest.readings["main"].current_a == 1


async def test_a_node_with_another_cell_count_is_refused():
    async with closed_loop() as rig:
        rig.sim.nodes["node 2"]._settings = rig.plant.pack.cell_nodes[1].model_copy(update={"cells": 2})
        await asyncio.sleep(1)
        assert (rig.faults, rig.plant.outputs) == ({"wrong_cell_count"}, {"alarm"})


@pytest.mark.parametrize(("period_ms", "lease_s"), [(100, 1), (1000, 5)])
async def test_a_killed_masters_leases_run_out(period_ms, lease_s):
    async with closed_loop(poll={"period_ms": period_ms}, sim={"soc_pct": [50, 70], "charger_a": 1}) as rig:
        await rig.until(lambda: any(rig.plant.bleed_a))
        rig.kill_master()
        took_s = await rig.until(lambda: not rig.plant.outputs and not any(rig.plant.bleed_a))
        assert took_s == pytest.approx(lease_s, abs=2.01 * period_ms / 1000)  # the simulator's own step


async def test_a_stopped_master_turns_everything_off_at_once():
    async with closed_loop(sim={"soc_pct": [50, 70], "charger_a": 1}) as rig:
        await rig.until(lambda: any(rig.plant.bleed_a))
        rig.master_task.cancel()
        await asyncio.sleep(0.001)
        assert (rig.plant.outputs, any(rig.plant.bleed_pct)) == (set(), False)


async def test_a_stale_close_command_cannot_close_a_relay():
    async with closed_loop() as rig:
        witness = rig.listen()
        await rig.closed()
        stale = sent(rig, RELAY_COMMAND)[-1][1]
        rig.kill_master()
        await rig.until(lambda: not rig.plant.outputs)
        witness.send(RELAY_COMMAND, stale)
        await asyncio.sleep(0.1)
        assert (stale[1], rig.plant.outputs) == (0b11, set())


@pytest.mark.parametrize(("frozen_s", "trips"), [(0.3, set()), (0.7, {"late_cycle"}), (5, {"late_cycle"})])
@pytest.mark.parametrize("in_the_poll", [False, True])
async def test_a_late_cycle_is_a_fault_and_missed_cycles_are_not_made_up(frozen_s, trips, in_the_poll):
    async with closed_loop(relays={"precharge_s": 1}) as rig:
        witness = rig.listen()
        await rig.closed()
        await asyncio.sleep(0.55)
        if in_the_poll:
            stalls = iter([frozen_s])
            witness.on_frame = lambda *frame: rig.loop.stall(next(stalls, 0))
        else:
            rig.loop.stall(frozen_s)
        cycles = []
        rig.control_loop.observers.append(cycles.append)
        await asyncio.sleep(frozen_s * in_the_poll + 1)
        assert set(rig.trips) - {"outputs_dropped"} == trips
        assert len(cycles) <= 12
        assert rig.control_loop.missed_cycles >= frozen_s * 10 - 2
        await rig.closed()
        assert rig.plant.worst_inrush_v < 0.1


async def test_a_cell_node_restart_is_a_warning_and_a_pack_node_restart_precharges_again():
    async with closed_loop(relays={"precharge_s": 1}) as rig:
        await rig.closed()
        rig.sim.nodes["node 2"].restart()
        await asyncio.sleep(2)
        assert ([cause.text for cause in rig.decision.warnings], rig.trips) == (["node 2 restarted"], [])
        rig.sim.nodes["pack node 1"].restart()
        await rig.until(lambda: "precharge" in rig.plant.outputs)
        assert rig.trips == ["outputs_dropped"]
        await rig.closed()


async def test_a_silent_pack_node_drops_its_relays_and_is_named():
    async with closed_loop() as rig:
        await rig.closed()
        rig.set(silent_pack_node=True)
        await rig.until(lambda: not rig.plant.outputs, limit_s=1.2)
        assert [fault.cause.text for fault in rig.decision.faults] == ["pack node 1 does not answer"]
        rig.set(silent_pack_node=False)
        await rig.closed()


async def test_a_second_master_stops_the_pack():
    async with closed_loop() as rig:
        witness = rig.listen()
        await rig.closed()
        for _ in range(8):
            witness.send(CELL_POLL + 1, bytes([63, 0, 0, 10]))
            await asyncio.sleep(0.1)
        assert (rig.faults, rig.plant.outputs) == ({"second_master"}, {"alarm"})


async def test_foreign_short_repeated_and_echoed_frames_change_nothing():
    async with closed_loop() as rig:
        witness = rig.listen()

        def meddle(frame_id, data):
            if frame_id > CELL_REPLY:
                for frame in [(frame_id, data), (frame_id, data[:3]), (frame_id | 1 << 31, bytes(8)), (0x351, data)]:
                    witness.send(*frame)
            elif frame_id == RELAY_COMMAND or frame_id > CELL_POLL:
                rig.loop.call_soon(rig.control_loop.link.on_frame, frame_id, data)

        witness.on_frame = meddle
        await asyncio.sleep(20)
        assert {event.kind for event in rig.events} == {"close"}


@pytest.mark.parametrize(("delay_s", "trips"), [(0.015, []), (0.15, ["node_lost"]), (6.35, ["node_lost"])])
async def test_a_late_reply_counts_only_within_its_own_cycle(delay_s, trips):
    async with closed_loop() as rig:
        await rig.closed()
        receive = rig.control_loop.link.on_frame
        rig.control_loop.link.on_frame = lambda frame_id, data: rig.loop.call_later(
            delay_s if frame_id & 0xFF == 1 and frame_id > CELL_REPLY else 0, receive, frame_id, data
        )
        await asyncio.sleep(5)
        assert rig.trips == trips


async def test_a_node_that_repeats_one_old_frame_is_lost():
    async with closed_loop() as rig:
        witness = rig.listen()
        await rig.closed()
        old = sent(rig, CELL_REPLY + 1)[-1][1]
        witness.on_frame = lambda frame_id, _: frame_id == CELL_POLL + 1 and witness.send(CELL_REPLY + 1, old)
        rig.set(silent_nodes=[1])
        await asyncio.sleep(30)
        assert (rig.trips, rig.plant.outputs) == (["node_lost"], {"alarm"})


async def test_precharge_spares_the_contactor_and_finds_a_shorted_load():
    relays, sim = {"wiring": "main", "precharge_s": 3}, {"load_capacitance_f": 0.03}
    async with closed_loop(relays=relays, sensors=ALL_SENSORS, sim=sim) as rig:
        assert await rig.closed() == pytest.approx(3 * 20 * 0.03, abs=0.35)  # 95 % is three time constants
        assert rig.plant.worst_inrush_v < 0.05 * rig.plant.voltage_v
    async with closed_loop(relays=relays, sensors=ALL_SENSORS, sim={"load_shorted": True}) as rig:
        await asyncio.sleep(120)
        assert (rig.trips, rig.decision.faults[0].latched) == (["precharge_failed"] * 3, True)
        assert rig.plant.worst_inrush_v == 0


async def test_a_weld_is_found_by_its_current_when_there_is_no_feedback():
    async with closed_loop(sim={"charger_a": 1}) as rig:
        await rig.closed()
        rig.set(welded=["charge"], sensor_reads_c={1: 50})
        await asyncio.sleep(7)
        assert rig.trips == ["charge_over_temperature", "current_while_open"]


async def test_one_contactor_comes_back_from_under_voltage_when_a_charger_appears():
    async with closed_loop(**FAST, relays={"wiring": "main"}, sim={"soc_pct": [4], "load_a": 0.3}) as rig:
        await rig.until(lambda: rig.trips, limit_s=200)
        empty = rig.plant.cells[0].soc
        await asyncio.sleep(70)
        assert empty - rig.plant.cells[0].soc < 0.0002  # One probe costs 0.3 A for 0.2 s.
        rig.set(charger_a=0.5)
        await rig.until(lambda: not rig.faults, limit_s=600)
        assert (rig.trips, rig.plant.current_a) == (["cell_under_voltage"], pytest.approx(0.2))


def rearranged_dbc():
    """Our names with 29-bit IDs, every signal mirrored to big-endian, and another scale for levels."""
    text = re.sub(
        r"\b(BO_|SG_|VAL_) (\d+) ", lambda m: f"{m[1]} {0x9800_0000 + (int(m[2]) << 8)} ", DEFAULT_DBC.read_text()
    )
    text = re.sub(r": (\d+)\|(\d+)@1", lambda m: f": {int(m[1]) ^ 7}|{m[2]}@0", text)
    return text.replace("(1,0) [0|100]", "(0.8,0) [0|100]")


@pytest.mark.parametrize("own_dbc", [False, True])
async def test_the_main_job_end_to_end_on_any_layout_of_the_dbc(own_dbc, write):
    can = {"dbc": str(write("other.dbc", rearranged_dbc()))} if own_dbc else {}
    async with closed_loop(config_of(can=can, **FAST, sim={"soc_pct": [80, 80, 94, 80], "charger_a": 0.6})) as rig:
        rig.listen()
        await rig.until(lambda: rig.plant.bleed_a[2] > 0.3)
        assert rig.decision.balancing == [3]
        await rig.until(lambda: "charge" not in rig.plant.outputs)
        await rig.closed(limit_s=300)
        rig.set(silent_nodes=[1])
        await rig.until(lambda: rig.plant.outputs == {"alarm"})
        assert rig.trips == ["cell_over_voltage", "node_lost"]
        assert {frame_id > 0x7FF for _, frame_id, _ in rig.frames} == {own_dbc}


async def test_retried_polls_while_bleeding_through_long_leads_never_look_like_a_loose_wire():
    sim = {"soc_pct": [50, 70, 50, 70], "charger_a": 0.8, "lead_ohm": 0.2, "frame_loss": 0.05}
    async with closed_loop(capacity_ah=25, poll={"period_ms": 1000}, sim=sim) as rig:
        await asyncio.sleep(3000)
        assert (rig.trips, rig.decision.balancing) == ([], [2, 4])


async def test_96_nodes_that_take_all_the_time_the_protocol_allows_are_all_read():
    async with closed_loop(cells=96) as rig:
        receive = rig.control_loop.link.on_frame
        rig.control_loop.link.on_frame = lambda *frame: rig.loop.call_later(0.0005 + 230 / 500_000, receive, *frame)
        await rig.closed(limit_s=0.5)
        assert None not in rig.decision.cell_v
