"""A pack voltage that rises further than its cells' readings, and sound packs that only seem to."""

import math

import pytest

from bmsd.core.safety.hidden_over_voltage import HiddenOverVoltage
from bmsd.core.types import PACK_VOLTAGE
from tests.core.safety.timeline import Timeline, measurements_of, pack_of

LIPO = {"chemistry": "lipo", "cells": 8, "capacity_ah": 25, "sensors": {"pack_voltage": True}}
SETTLED = 500  # samples, after which the smoothing has forgotten a step


def hidden_v(*spells, cell_v=4.1875, cells=8, elapsed_s=0.0):
    """Each spell is so many samples, how far the pack reads above its cells, and the current. The limit is 4.25 V."""
    rise, pack = HiddenOverVoltage(), pack_of(**LIPO | {"cells": cells})
    for samples, excess_v, current_a in spells:
        measured = measurements_of([cell_v] * cells, current_a=current_a)
        for _ in range(samples):
            findings = rise.check(pack, cells * cell_v + excess_v, measured, elapsed_s)
    assert all(finding[:2] == ("hidden_over_voltage", PACK_VOLTAGE) for finding in findings)
    return findings[0].value if findings else None


@pytest.mark.parametrize(
    ("spells", "pack", "found_v"),
    [
        pytest.param([(30, 0, 5), (SETTLED, 0.101, 5)], {}, 0.101, id="100 mV"),
        pytest.param([(30, 0, 5), (SETTLED, 0.099, 5)], {}, None, id="less"),
        pytest.param([(30, 0, 5), (SETTLED, 0.302, 5)], {"cells": 24}, 0.302, id="0.3 % of 100.5 V"),
        pytest.param([(30, 0, 5), (SETTLED, 0.301, 5)], {"cells": 24}, None, id="less of 100.5 V"),
        pytest.param([(30, 0, 5), (SETTLED, 0.26, 5)], {"cell_v": 4.0}, 0.26, id="a cell may be over its limit"),
        pytest.param([(30, 0, 5), (SETTLED, 0.24, 5)], {"cell_v": 4.0}, None, id="none can be"),
        pytest.param([(30, 0, 5), (SETTLED, 0.6, 5)], {}, None, id="cell_sum_mismatch has it"),
        pytest.param([(SETTLED, 0.5, 5)], {}, None, id="a gain error"),
        pytest.param([(30, -0.2, 5), (SETTLED, 0.1, 5)], {}, 0.3, id="a rise beside a gain error"),
        pytest.param([(30, 0, 0.125), (SETTLED, 0.3, 0.125)], {}, None, id="at rest"),
        pytest.param([(30, 0, 0.13), (SETTLED, 0.3, 0.13)], {}, 0.3, id="on a trickle"),
        pytest.param([(30, 0, 5), (1, 0.3, 5 + 10 * 0.5), (SETTLED, 0.3, 5.5)], {}, 0.3, id="the current rose 0.02 C"),
        pytest.param([(30, 0, 5), (SETTLED, 0.3, 5.7)], {}, None, id="the wiring drops more"),
        pytest.param([(30, 0, 5), (SETTLED, 0.3, 0), (SETTLED, 0.3, 5)], {}, 0.3, id="across a pause"),
        pytest.param([(30, 0, 5), (SETTLED, -0.4, 5), (SETTLED, 0, 5)], {}, None, id="the end of a dip"),
        pytest.param([(30, 0, 9), (SETTLED, 0.3, 2)], {}, 0.3, id="on a taper"),
        pytest.param([(30, 0, 5), (SETTLED, 0.3, 5)], {"elapsed_s": 7.2}, 0.3 - 0.003 * 33.5, id="an hour's drift"),
        pytest.param([(9, 0, 5), (SETTLED, 0.3, 5)], {}, 0.27, id="the first 10 samples are the baseline"),
        pytest.param([(30, 0, 5), (10, 0.5, 5)], {}, 0.5 * (1 - 0.9**10), id="smoothed"),
        pytest.param([(30, 0, 5), (SETTLED, -0.1, 5), (SETTLED, 0.3, 5)], {}, 0.3, id="a sway is allowed for"),
        pytest.param([(30, 0, 9), (SETTLED, -0.1, 8.6), (SETTLED, 0.3, 8.6)], {}, 0.3, id="a little less current"),
        pytest.param([(30, 0, 5), (1, 0, 0), (SETTLED, -0.1, 5), (SETTLED, 0.3, 5)], {}, 0.4, id="a pause is no sway"),
    ],
)
def test_a_pack_that_rises_further_than_its_cells_on_a_steady_charge_hides_a_high_cell(spells, pack, found_v):
    assert hidden_v(*spells, **pack) == pytest.approx(found_v, abs=1e-6)


@pytest.mark.parametrize(("pack_v", "cell_v", "current_a"), [(None, 4.1, 5), (33, None, 5), (0, 0, 5), (33, 4.1, None)])
def test_no_rise_is_judged_without_every_reading(pack_v, cell_v, current_a):
    measured = measurements_of([4.1 if cell_v is None else cell_v] * 7 + [cell_v], current_a=current_a)
    assert HiddenOverVoltage().check(pack_of(**LIPO), pack_v, measured, 0.1) == []


@pytest.mark.parametrize(
    ("excess_v_at", "latches"),
    [
        pytest.param(lambda time_s: time_s / 200, ["hidden_over_voltage"], id="a frozen reading"),
        pytest.param(lambda time_s: 0.2 if time_s % 1 else -0.2, [], id="noise"),
        pytest.param(lambda time_s: 0.1 * math.cos(time_s / 3), [], id="ripple that beats with the poll"),
        pytest.param(lambda time_s: -0.4 if 20 <= time_s <= 50 else 0, [], id="the pack's reading dips"),
        pytest.param(lambda time_s: -33 if 30 <= time_s <= 31 else 0, [], id="the pack's reading drops out"),
    ],
)
def test_a_hidden_rise_latches_the_charge_off_and_a_poor_sensor_does_not(excess_v_at, latches):
    line = Timeline(healthy_v=4.125, poll={"period_ms": 500}, **LIPO)
    line.run(70, 0.5, lambda time_s: {"pack_v": 33 + excess_v_at(time_s), "current_a": 5.0})
    assert [cause.name for cause in line.protection.latches] == latches


def test_a_fall_that_less_current_explains_is_no_sway():
    assert hidden_v((30, 0, 20), (SETTLED, -0.1, 5), (SETTLED, 0.3, 5)) == pytest.approx(0.4, abs=0.005)


@pytest.mark.parametrize(("later_s", "is_found"), [(500, False), (5000, True)])
def test_a_sway_is_forgotten_at_three_thousandths_an_hour(later_s, is_found):
    """That is 100 mV an hour on this pack. The sway of 250 mV must shrink before a rise of 300 mV counts."""
    spells = (30, 0, 5), (50, -0.25, 5), (later_s // 10, 0, 20), (30, 0.3, 20)
    assert (hidden_v(*spells, elapsed_s=10) is not None) is is_found


def test_an_old_sample_of_the_cells_is_not_compared_with_the_packs_voltage():
    check, pack, measured = HiddenOverVoltage(), pack_of(**LIPO), measurements_of([4.1875] * 8, current_a=5)
    for _ in range(30):
        check.check(pack, 33.5, measured, 0)
    measured.repeated = {PACK_VOLTAGE}
    assert not any(check.check(pack, 33.9, measured, 0) for _ in range(30))


def test_the_lag_of_filtered_cells_is_no_hidden_rise():
    """The charger pauses and resumes. The pack and its cells agree in every sample."""
    settings = LIPO | {"sensors": {"pack_voltage": True, "trimmed_mean": True}}
    line = Timeline(healthy_v=4.15, poll={"period_ms": 500}, **settings)

    def readings_at(time_s):
        current_a, cell_v = (1.0, 4.15) if time_s % 40 < 20 else (5.0, 4.2)
        return {"current_a": current_a, "cell_v": [cell_v] * 8, "pack_v": 8 * cell_v}

    assert line.run(120, 0.5, readings_at) == set()
