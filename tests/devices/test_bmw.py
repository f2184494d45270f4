"""BMW's cell boards. The frames are typed from the layouts that the driver credits."""

import asyncio
from itertools import pairwise

import pytest

from tests.devices.rig import Desk, bmw, decision_of
from tests.sim.hardware import ON_GPIO
from tests.support import closed_loop

CELLS = "190E1A0E1A0E"  # 3609, 3610, 3610 mV
CELL_V = [3.609, 3.61, 3.61]


def one_board(driver="bmw-phev", as_sent=False, poll=None, **keys):
    desk = Desk({"driver": driver, "cells": [3]} | keys, cells=3, as_sent=as_sent, poll=poll)
    return desk if as_sent else desk.primed(*replies(14))


def replies(count, cells=CELLS, mask="0000"):
    return bmw(0x100, "00000000" + mask, count), bmw(0x120, cells, count), bmw(0x180, "3C3D3E5F", count)


def started(**keys):
    """Past the first polls, with every counter where it would be after six."""
    desk = one_board(**keys)
    for count in range(3 * 15 + 6):
        desk.cycle(*replies(count))
    return desk


def test_the_tests_own_crc_gives_the_published_examples():
    assert bmw(0x080, "C71000002000", 1) == "080#C7100000200010E8"
    assert bmw(0x120, CELLS, 0) == "120#190E1A0E1A0E0096"


@pytest.mark.parametrize(
    ("driver", "cells", "temperature_id", "expected_c"),
    [("bmw-phev", 16, 0x180, [20, 21, -5]), ("bmw-i3", 12, 0x170, [20, 21, -5, 55])],
)
def test_every_cell_and_sensor_has_its_place_in_the_order_of_the_boards(driver, cells, temperature_id, expected_c):
    desk, frames = Desk({"driver": driver, "boards": [5, 2]}, cells=2 * cells), []
    desk.primed(*(bmw(base_id + board, "", 14) for base_id in range(0x120, 0x190, 0x10) for board in (5, 2)))
    for board, first_mv in ((5, 3500), (2, 3500 + cells)):
        words = [(first_mv + cell).to_bytes(2, "little").hex() for cell in range(cells)]
        frames += [bmw(0x120 + 0x10 * (n // 3) + board, "".join(words[n : n + 3]), 0) for n in range(0, cells, 3)]
        frames.append(bmw(temperature_id + board, "3C3D235F70", 0))
    readings = desk.cycle(*frames)
    assert readings.cell_v == [millivolts / 1000 for millivolts in range(3500, 3500 + 2 * cells)]
    assert (readings.temperature_c, readings.findings) == (2 * expected_c, {})


@pytest.mark.parametrize("text", ["120#190E1A0E1A0E0097", "120#190F1A0E1A0E0096", "120#190E1A0E1A0E00", "120#"])
def test_a_frame_that_fails_its_checksum_is_no_reading(text):
    assert one_board().cycle(text).cell_v == [None] * 3


@pytest.mark.parametrize("more", [[], [bmw(0x120, CELLS, 5)]], ids=["no cells", "a stuck counter"])
def test_a_status_that_counts_on_keeps_no_cell_fresh(more):
    desk = started()
    for count in range(6, 10):
        readings = desk.cycle(bmw(0x100, "", count), *more)
        assert readings.cell_v == CELL_V
        assert {"cell 1", "cell 3"} <= set(map(str, readings.repeated))
    assert desk.cycle(bmw(0x100, "", 10), *more, after_s=0.11).cell_v == [None] * 3
    assert desk.found("node_lost") == ["bmw-phev board 0"]


def test_a_long_period_does_not_age_the_replies_to_its_last_poll():
    desk = one_board(poll={"period_ms": 2000})
    desk.cycle(*replies(0))
    assert desk.cycle(after_s=2).cell_v == CELL_V
    assert desk.cycle(after_s=4).cell_v == [None] * 3


@pytest.mark.parametrize(
    ("driver", "payloads"),
    [
        ("bmw-phev", ["C71000002000", "C71000006000", *["C71000006001"] * 38, *["C71000004001"] * 20]),
        ("bmw-i3", [*["681000000000"] * 3, *["681000500000"] * 17]),
    ],
)
def test_the_polls_start_a_board_count_to_14_and_acknowledge_once(driver, payloads):
    desk = one_board(driver)
    for number, payload in enumerate(payloads):
        desk.cycle(*replies(number))
        [poll] = desk.sent
        if number == 3:
            assert poll.startswith(f"080#{payload}44")
        else:
            assert poll == bmw(0x080, payload, number + 1)


def test_a_board_that_has_been_silent_is_started_again():
    desk = started()
    assert [desk.sent[0][12:14] for _ in range(30) if desk.cycle()].count("20") == 1


def test_a_short_period_does_not_poll_more_often():
    desk = one_board(poll={"period_ms": 20})
    assert sum(len(desk.sent) for _ in range(50) if desk.cycle(after_s=0.02)) == 10


def test_nothing_bleeds_unless_the_config_asks():
    desk = started()
    desk.decision = decision_of([4.1, 4.0, 4.0], bleed=[1])
    assert {desk.sent[0][:16] for count in range(6, 60) if desk.cycle(*replies(count))} == {"080#C71000004001"}


@pytest.mark.parametrize(
    ("driver", "cell_v", "bleed", "payload"),
    [
        ("bmw-phev", [4.1, 4.0, 3.9], [1], "A00F00004801"),  # 4000 mV: the highest that is not to be bled
        ("bmw-i3", [4.1, 4.0, 3.9], [1], "A00F00500800"),
        ("bmw-phev", [3.5, 3.3, 3.2], [1, 2], "100E00004801"),  # 3600 mV: nominal
    ],
)
def test_the_target_spares_the_other_cells_and_is_never_under_the_safe_voltage(driver, cell_v, bleed, payload):
    desk = started(driver=driver, balance=True)
    desk.decision = decision_of(cell_v, bleed)
    desk.cycle(*replies(6))
    assert desk.sent == [bmw(0x080, payload, 7)]


def test_a_bleed_ends_with_the_master_and_with_a_stall():
    desk = started(balance=True)
    desk.decision = decision_of([4.1, 4.0, 4.0], bleed=[1])
    desk.cycle(*replies(6))
    desk.decision = None
    desk.cycle(*replies(7))
    assert desk.sent == [bmw(0x080, "C71000004001", 8)]
    desk.decision = decision_of([4.1, 4.0, 4.0], bleed=[1])
    desk.cycle(*replies(8), after_s=1.5)
    assert desk.sent[0][12:14] == "48"
    assert desk.turn_off() == [bmw(0x080, "C71000004001", 10)]


@pytest.mark.parametrize(("cells", "mask"), [("198E1A8E1A8E", "0000"), ("194E1A4E1A4E", "0000"), (CELLS, "0200")])
def test_a_reading_that_a_bleed_has_spoiled_is_shown_as_sent_and_never_believed(cells, mask):
    assert one_board().cycle(*replies(0, cells, mask)).cell_v == [None] * 3
    as_sent = one_board(as_sent=True).cycle(*replies(0, cells, mask))
    assert (as_sent.cell_v, as_sent.bleed_pct) == (CELL_V, [0, 100 * (mask != "0000"), 0])


def test_a_board_that_bleeds_unasked_is_reported():
    desk = started()
    desk.cycle(*replies(6, mask="0400"))
    assert desk.found("balancer_stuck") == ["cell 3"]


def test_a_board_that_is_frozen_from_the_start_is_never_believed():
    desk = Desk({"driver": "bmw-phev", "cells": [3]}, cells=3)
    for _ in range(10):
        readings = desk.cycle(*replies(4))
        assert (readings.cell_v, readings.temperature_c) == ([None] * 3, [None] * 3)
    assert desk.cycle(*replies(5)).cell_v == CELL_V


@pytest.mark.parametrize("driver", ["bmw-phev", "bmw-i3"])
def test_a_fault_word_is_a_warning_but_the_power_up_flag_is_not(driver):
    desk = started(driver=driver)
    assert desk.cycle(bmw(0x100, "12000000", 6), bmw(0x120, CELLS, 6)).cell_v == CELL_V
    [alarm] = desk.found("device_alarm")
    assert f"{driver} board 0 reports the undocumented fault word 0x00000012" in alarm
    desk.cycle(bmw(0x100, "00000010", 7))
    assert desk.found("device_alarm") == []


@pytest.mark.parametrize(("driver", "boards"), [("bmw-phev", 6), ("bmw-i3", 8)])
async def test_the_polls_are_staggered_and_every_cycle_still_has_new_cells(driver, boards, monkeypatch):
    device = {"driver": driver, "boards": list(range(boards)), "cells": [1] * boards}
    async with closed_loop(cells=boards, devices=[device], gpio=ON_GPIO, sensors={"current": "none"}) as rig:
        await asyncio.sleep(2)
        times_s, readings, send = [], [], rig.control_loop.link.send
        monkeypatch.setattr(
            rig.control_loop.link, "send", lambda *frame: times_s.append(rig.loop.time()) or send(*frame)
        )
        rig.control_loop.observers.append(lambda cycle: readings.append(cycle.readings["main"]))
        await asyncio.sleep(5)
        assert len(times_s) == pytest.approx(50 * boards, abs=boards)
        assert min(later_s - earlier_s for earlier_s, later_s in pairwise(times_s)) > 0.005
        assert len(readings) == pytest.approx(50, abs=1)
        assert not any(each.repeated or None in each.cell_v for each in readings)


async def test_a_cycle_too_short_to_stagger_the_polls_still_polls_every_board():
    device = {"driver": "bmw-i3", "boards": list(range(8)), "cells": [1] * 8}
    pack = {"devices": [device], "gpio": ON_GPIO, "sensors": {"current": "none"}, "poll": {"period_ms": 20}}
    async with closed_loop(cells=8, **pack) as rig:
        rig.control_loop.observers.append(lambda _: rig.loop.stall(0.008))  # as on a slow computer
        await asyncio.sleep(3)
        assert None not in rig.control_loop.latest.readings["main"].cell_v
