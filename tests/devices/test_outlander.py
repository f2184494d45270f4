"""The Outlander's cell boards, and through them the bursts in which any car's boards bleed."""

import pytest

from tests.devices.rig import Desk, decision_of, outlander
from tests.support import config_of

BOARD = {"driver": "outlander", "cells": [4]}
TRUE_MV, SPOILED_MV = [4100, 4000, 4000, 4000], [4060, 4070, 4000, 4000]
TRUE_V = [4.1, 4.0, 4.0, 4.0]
BLEED, STOP = "3C3#0FA0010403000000", "3C3#109A000403000000"  # to 4000 mV; off, at the limit of 4250 mV


def bleeding(**pack):
    desk = Desk(BOARD | {"balance": True}, **pack)
    desk.decision = decision_of(TRUE_V, bleed=[1])
    desk.cycle(*outlander(TRUE_MV))
    assert desk.sent == [BLEED]
    return desk


@pytest.mark.parametrize(("keys", "expected_c"), [({}, 10), ({"temperature_offset_c": 40}, 20)])
def test_cells_and_temperatures(keys, expected_c):
    desk = Desk({"driver": "outlander", "boards": [1, 11], "cells": [4, 5], "temperatures": [1, 3]} | keys, cells=9)
    frames = ["612#0F7F0F7B0F7C0F7C", "6B2#0F010F020F030F04", "6B3#0F05FFFFFFFFFFFF"]
    readings = desk.cycle(*frames, "611#00303C3C3B3B3BFF", "6B1#00303C3CFF3B3BFF")
    assert readings.cell_v == [3.967, 3.963, 3.964, 3.964, 3.841, 3.842, 3.843, 3.844, 3.845]
    assert readings.temperature_c == [expected_c, expected_c - 1, expected_c, None]


def test_a_cell_that_goes_absent_has_no_reading_at_once():
    desk = Desk(BOARD)
    desk.cycle(*outlander(TRUE_MV))
    assert desk.cycle(*outlander(TRUE_MV[:3])).cell_v == [4.1, 4.0, 4.0, None]
    assert not desk.readings.findings


def test_each_id_is_timed_on_its_own():
    desk = Desk({"driver": "outlander"}, cells=8)
    desk.cycle(*outlander(TRUE_MV), "613#0FA00FA00FA00FA0")
    assert desk.cycle(*outlander(TRUE_MV), after_s=0.51).cell_v == TRUE_V + [None] * 4
    assert not desk.found("node_lost")


def test_nothing_is_ever_sent_unless_the_config_asks_for_balancing():
    desk = Desk(BOARD)
    desk.decision = decision_of(TRUE_V, bleed=[1])
    assert not any(desk.sent for _ in range(50) if desk.cycle(*outlander(TRUE_MV)))
    assert desk.turn_off() == []


def test_bursts_of_three_seconds_leave_a_pause_and_only_the_pause_is_believed():
    desk, is_on, history, new = bleeding(), True, "", 0
    for _ in range(120):
        readings = desk.cycle(*(outlander(SPOILED_MV, mask=1) if is_on else outlander(TRUE_MV)), after_s=0.125)
        assert (readings.cell_v, readings.findings) == (TRUE_V, {})
        is_on = desk.sent == [BLEED] if desk.sent else is_on
        history += "b" if is_on else "."
        new += not readings.repeated
    assert history.startswith("b" * 23 + "." * 8 + "b" * 24 + "." * 8)
    assert new >= 3 * 4


def test_the_command_is_repeated_twice_a_second_and_the_last_is_a_stop():
    desk = bleeding()
    assert [text for _ in range(8) if desk.cycle(*outlander(TRUE_MV), after_s=0.25) for text in desk.sent] == [
        BLEED
    ] * 4
    assert desk.turn_off() == [STOP]


def test_silence_is_noticed_as_soon_during_a_burst():
    desk = bleeding()
    assert desk.cycle(after_s=0.51).cell_v == [None] * 4
    assert desk.found("node_lost") == ["outlander board 1"]


def test_a_board_that_will_not_stop_is_reported_and_loses_its_readings():
    desk = bleeding()
    desk.decision = decision_of(TRUE_V)
    for _ in range(12):
        desk.cycle(*outlander(SPOILED_MV, mask=1))
    assert (desk.readings.cell_v, desk.found("balancer_stuck")) == ([None] * 4, ["cell 1"])


def test_a_frame_from_before_the_stop_is_not_believed_even_if_its_mask_is_lost():
    desk = bleeding(poll={"period_ms": 1000})
    desk.decision = decision_of(TRUE_V)
    assert desk.cycle(outlander(SPOILED_MV)[1], after_s=1).cell_v == TRUE_V
    assert desk.sent == [STOP]


def test_lfp_is_never_bled_onto_its_plateau():
    desk = Desk(BOARD | {"balance": True}, chemistry="lfp")
    desk.decision = decision_of([3.5, 3.3, 3.3, 3.3], bleed=[1])
    desk.cycle()
    assert desk.sent == ["3C3#0D48010403000000"]  # 3400 mV


def test_the_safe_target_follows_a_reload():
    desk = Desk(BOARD | {"balance": True})
    config = config_of(devices=[BOARD | {"balance": True}], limits={"cell_empty_v": 3.75})
    desk.drivers[0].live.replace(config.packs["main"], config.poll)
    desk.decision = decision_of([3.9, 3.7, 3.7, 3.7], bleed=[1])
    desk.cycle()
    assert desk.sent == ["3C3#0EA6010403000000"]  # 3750 mV
