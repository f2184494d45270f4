"""The truth lies inside the claimed uncertainty, on packs that are not what their config says.

The truth is the simulator's cell, which shares no model with the estimator. The first day or two are not scored, since
it takes a swing or two for the voltage to disagree.
"""

import json

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.schema import StoredEstimate
from tests.core.estimation.house import AH, feed, pack_of
from tests.core.estimation.site import Site


def after_two_days(chemistry, full_every, **truth):
    site = Site(chemistry, 0.999 if full_every else 0.6, **truth)
    site.live(2, full_every=min(1, full_every))
    return site


@pytest.mark.parametrize(("full_every", "widest"), [(1, 7), (4, 15), (0, 25)])
def test_a_pack_that_is_a_fifth_under_its_configured_capacity(full_every, widest):
    score = after_two_days("nmc", full_every, fraction=0.8).live(4, full_every)
    assert score.inside >= 0.9
    assert score.claim < widest


@pytest.mark.parametrize("chemistry", ["nmc", "lfp", "lmo"])
def test_a_pack_that_is_what_its_config_says_keeps_a_narrow_claim(chemistry):
    score = after_two_days(chemistry, 1).live(3, full_every=1)
    assert score.inside >= 0.95
    assert score.claim < 2.5


def test_the_claim_narrows_again_once_the_capacity_is_measured():
    site = after_two_days("nmc", 1, fraction=0.8)
    before = site.live(2, full_every=1)
    while site.cell.soc > 0.025:
        site.flow(-0.1)
    for _ in range(30):
        site.flow(0.0)
    site.live(2, full_every=1)
    after = site.live(2, full_every=1)
    assert site.estimator.measured_capacity_ah == pytest.approx(0.8 * AH, rel=0.04)
    assert after.inside >= 0.9
    assert after.claim < before.claim / 2


def test_a_wrong_capacity_asks_for_no_full_charge_since_none_would_settle_it():
    site = after_two_days("nmc", 1, fraction=0.7, offset_c=0.0)
    assert site.live(3).claim > 10
    assert not site.estimator.estimate.full_charge_due


def test_the_disagreement_outlives_a_restart_and_format_3_has_none():
    site = after_two_days("nmc", 1, fraction=0.8)
    site.live(1)
    saved = json.loads(json.dumps(site.estimator.save()))
    format_3 = {key: value for key, value in saved.items() if key != "swings"} | {"version": 3}
    claims = []
    for stored in (saved, format_3):
        StoredEstimate.model_validate(stored)
        estimator = Estimator(LiveConfig(pack_of("nmc")))
        estimator.restore(stored)
        assert feed(estimator, 0.0, [site.cell.ocv_v], 0.0) == []
        claims.append(estimator.estimate.soc_uncertainty_pct)
    assert claims[0] == pytest.approx(site.estimator.estimate.soc_uncertainty_pct, abs=1)
    assert claims[1] < claims[0] - 3


@pytest.mark.parametrize("fraction", [1.0, 0.85])
def test_a_cold_pack_that_is_never_full(fraction):
    score = after_two_days("nmc", 0, ambient_c=-5, fraction=fraction).live(5)
    assert score.inside >= 0.9
    assert score.claim < 22


@pytest.mark.parametrize("cell", ["lipo", "lmo"])
def test_a_cell_that_is_far_from_its_profile(cell):
    score = after_two_days("nmc", 0, cell=cell).live(5)
    assert score.rms > 10
    assert score.inside >= 0.9
    assert score.claim < 35


def test_a_manganese_cell_is_followed_on_its_own_profile():
    score = after_two_days("lmo", 0).live(5)
    assert (score.rms < 4, score.inside >= 0.9, score.claim < 18) == (True, True, True)


@pytest.mark.parametrize(
    ("chemistry", "efficiency", "widest"), [("lead-acid-12v", 0.85, 8), ("nimh", 0.85, 16), ("nicd", 0.8, 17)]
)
def test_cells_that_lose_a_part_of_each_charge(chemistry, efficiency, widest):
    score = after_two_days(chemistry, 1, efficiency=efficiency).live(4, full_every=1)
    assert score.inside >= 0.9
    assert score.claim < widest


@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
def test_a_sensor_that_sticks_at_zero_while_the_house_goes_on(chemistry):
    site = after_two_days(chemistry, 1)
    site.is_stuck = True
    score = site.live(2, floor=0.35, ceiling=0.9)
    assert score.rms > 5
    assert score.inside >= 0.9


@pytest.mark.parametrize(("from_soc", "c_rate"), [(0.58, -0.02), (0.35, 0.02)])
def test_a_steady_current_that_is_not_read_shows_on_the_plateau_within_a_tenth_of_the_capacity(from_soc, c_rate):
    site = Site("lfp", 0.999, offset_c=0.0)
    while site.cell.soc > from_soc - 3 * c_rate:
        site.flow(-0.1)
    while abs(site.cell.soc - from_soc) > 0.002:
        site.flow(c_rate)
    site.is_stuck = True
    while abs(site.cell.soc - from_soc) < 0.1:
        site.flow(c_rate)
    site.rows = []
    while abs(site.cell.soc - from_soc) < 0.25:
        site.flow(c_rate)
    assert site.score().inside == 1


@pytest.mark.parametrize(("drawn_to", "relaxes_v"), [(0.5, 0.015), (0.999, -0.15)])
def test_lfp_that_only_relaxes_keeps_its_claim(drawn_to, relaxes_v):
    """It rises by most of its hysteresis after a discharge, and sinks to a float voltage after a full charge."""
    site = Site("lfp", 0.999, offset_c=0.0)
    site.live(1, full_every=1)
    while site.cell.soc < 0.998:
        site.flow(min(0.2, 2 * (0.999 - site.cell.soc)))
    while site.cell.soc > drawn_to:
        site.flow(-0.1)
    for minutes in range(0, 1440, 4):
        feed(site.estimator, 0.0, [site.cell.ocv_v + relaxes_v * (1 - 0.5 ** (minutes / 120))], 240)
    assert site.estimator.estimate.soc_uncertainty_pct < 10


def test_the_estimate_does_not_fall_during_a_charge_because_its_range_reaches_full():
    site = Site("nmc", 0.8, offset_c=0.0)
    socs = []
    while site.cell.soc < 0.93:
        site.flow(0.8, 5.0)
        socs.append(site.estimator.estimate.soc_pct)
    assert socs == sorted(socs)


def test_short_trips_between_gaps_are_not_taken_for_a_small_pack():
    """Each draws 8 %, which is some 75 mV of NMC. Polarisation takes as much again."""
    estimator = Estimator(LiveConfig(pack_of("nmc")))
    for _ in range(6):
        feed(estimator, 0.0, [4.02], 8 * 3600)
        for minute in range(1, 49):
            feed(estimator, -0.1 * AH, [4.02 - 0.15 * minute / 48], 60)
    assert estimator.tracker.claimed_sigma == estimator.tracker.sigma
