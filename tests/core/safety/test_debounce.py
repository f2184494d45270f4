"""The debounce counter and the debounce timer, by themselves."""

import math

import pytest

from bmsd.core.safety.debounce import DebounceCounter, DebounceTimer


def confirmations(counter, samples, amount=1.0):
    return "".join("!" if counter.step(sample == "x", amount) else "." for sample in samples)


@pytest.mark.parametrize(
    ("counter", "samples", "expected"),
    [
        pytest.param(DebounceCounter(3), "xx-xxxx-x", ".....!!..", id="one good sample resets it"),
        pytest.param(DebounceCounter(3, 0.5), "xx-xx-x", "....!.!", id="it counts down at half the rate"),
        pytest.param(DebounceCounter(2, 0.5), "----xx", ".....!", id="good samples are no credit"),
        pytest.param(DebounceCounter(2, 0.5), "xxxxx-", ".!!!!.", id="it counts no higher than its limit"),
    ],
)
def test_a_condition_is_confirmed_when_its_count_reaches_the_limit(counter, samples, expected):
    assert confirmations(counter, samples) == expected


def test_it_can_count_seconds():
    assert confirmations(DebounceCounter(6, 0.5), "xx-xx", amount=2.0) == "....!"


def test_one_sample_after_a_long_gap_confirms_nothing_alone():
    assert confirmations(DebounceCounter(5, max_step=2.5), "xx", amount=3600) == ".!"


def test_the_timer_counts_from_the_first_sample_since_the_last_break():
    timer = DebounceTimer()
    samples = [(False, 9), (True, 10), (True, 13), (False, 14), (True, 20), (True, 21)]
    assert [timer.step(*sample) for sample in samples] == [-math.inf, 0, 3, -math.inf, 0, 1]
