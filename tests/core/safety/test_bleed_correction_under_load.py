"""The bleed correction, sample by sample. The voltages are exact in binary."""

import pytest

from bmsd.core.safety.bleed_correction import BleedCorrection
from tests.support import config_of

PACK = config_of().packs["main"]
TRUE_V, READ_V = [3.5, 4.0, 3.5, 3.5], [3.625, 3.75, 3.625, 3.5]
OFF, SECOND = [0, 0, 0, 0], [0, 50, 0, 0]


def rested(correction=None, current_a=0.0):
    correction = correction or BleedCorrection(PACK)
    for _ in range(3):
        assert correction.step(TRUE_V, OFF, current_a) == TRUE_V
    assert correction.trusted is True
    return correction


def measured():
    correction = rested()
    for _ in range(3):
        assert correction.step(READ_V, SECOND, 0.0) == TRUE_V
    assert correction.trusted is True
    return correction


def test_the_quiet_voltage_is_the_median_of_the_last_three_whole_samples_since_a_bleed():
    correction = measured()
    assert correction.quiet_v() is None
    for cell_v in ([3.0] * 4, [None, 9, 9, 9], [4.0] * 4, [3.25] * 4):
        assert correction.quiet_v() is None
        correction.step(cell_v, OFF, 0.0)
    assert correction.quiet_v() == [3.25] * 4
    correction.step([3.5] * 4, OFF, 0.0)
    assert correction.quiet_v() == [3.5] * 4


def test_the_drop_is_the_median_of_three_samples_and_then_stays():
    correction = rested()
    read_v = [3.75, 3.5, 3.625, 3.25, 3.875]
    corrected_v = [correction.step([3.5, value_v, 3.5, 3.5], SECOND, 0.0)[1] for value_v in read_v]
    assert corrected_v == [4.0, 4.0, 4.0, 3.625, 4.25]


def test_a_bleeding_cell_is_only_corrected_upwards_and_the_others_only_downwards():
    assert rested().step([3.25, 4.125, 3.625, 3.5], SECOND, 0.0) == [3.25, 4.125, 3.5, 3.5]


def test_a_bleed_with_nothing_to_compare_it_to_is_not_corrected():
    correction = BleedCorrection(PACK)
    assert correction.trusted is True
    for levels_pct in (SECOND, [0, 60, 0, 0]):
        assert (correction.step(READ_V, levels_pct, 0.0), correction.trusted) == (READ_V, False)


def test_the_first_bleed_is_measured_even_under_a_current_step():
    assert rested().step([3.25] * 4, [50] * 4, 2.0) == TRUE_V


@pytest.mark.parametrize(
    ("pack", "step_a", "is_trusted"),
    [
        (PACK, 0.25, True),
        (PACK, 0.26, False),
        (config_of(sensors={"current_deadband_a": 1}).packs["main"], 2.0, True),
        (config_of(sensors={"current_deadband_a": 1}).packs["main"], 2.01, False),
    ],
)
def test_the_current_must_be_steady_to_a_tenth_of_c_or_two_deadbands(pack, step_a, is_trusted):
    correction = rested(BleedCorrection(pack), current_a=1.0)
    assert (correction.step(READ_V, SECOND, 1.0 + step_a), correction.trusted) == (TRUE_V, is_trusted)


def test_an_unknown_current_counts_as_rest():
    correction = rested(current_a=None)
    correction.step(READ_V, SECOND, 0.125)
    assert correction.trusted


@pytest.mark.parametrize(("steady_samples", "is_trusted"), [(4, False), (5, True)])
def test_the_current_must_have_been_steady_for_six_samples(steady_samples, is_trusted):
    correction = rested(current_a=2.0)
    for _ in range(steady_samples):
        correction.step(TRUE_V, OFF, 0.0)
    correction.step(READ_V, SECOND, 0.0)
    assert correction.trusted is is_trusted


def test_under_a_current_step_the_last_drop_of_the_same_cells_is_kept():
    risen_v = [value_v + 0.125 for value_v in READ_V]
    assert rested(measured()).step(risen_v, SECOND, 2.0) == [value_v + 0.125 for value_v in TRUE_V]
    assert rested(measured()).step([3.25, 4.0, 3.5, 3.5], [50, 0, 0, 0], 2.0) == TRUE_V


def test_a_steady_bleed_of_the_same_cells_is_measured_afresh():
    assert rested(measured()).step([3.5, 3.5, 3.5, 3.5], SECOND, 0.0) == TRUE_V


@pytest.mark.parametrize(("cell_v", "levels_pct"), [(READ_V, [0, 60, 0, 0]), ([None, *READ_V[1:]], SECOND)])
def test_a_change_of_level_or_a_gap_ends_the_trust_and_keeps_the_correction(cell_v, levels_pct):
    correction = measured()
    assert correction.step(cell_v, levels_pct, 0.0)[1:] == TRUE_V[1:]
    assert correction.trusted is False
