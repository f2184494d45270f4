"""What the slow checks are shown, and what they make of whole charges and rests."""

import pytest

from bmsd.core.curves import interpolate
from bmsd.core.safety.charge_rise import SteepRise
from bmsd.core.safety.current_plausibility import CurrentPlausibility
from bmsd.core.safety.measurements import Snapshot
from bmsd.core.safety.slow_diagnostics import _slow_checks
from bmsd.core.types import Subject, TransferState, numbered
from tests.core.safety.timeline import ORIGIN_S, Timeline, pack_of

GOOD = [3.5] * 4
BOTH_STUCK = {"reading_stuck", "reading_stuck_on_discharge"}


@pytest.fixture
def snapshots(monkeypatch):
    seen = []
    monkeypatch.setattr(CurrentPlausibility, "check", lambda _self, _pack, snapshot: seen.append(snapshot) or [])
    return seen


def test_a_snapshot_every_five_seconds_sums_up_the_samples_since_the_last(snapshots):
    line = Timeline(capacity_ah=100)
    line.after(2, current_a=36.0, bleed_pct=[0, 50, 0, 0]).after(2.5, bleed_pct=[0, 0, 0, 50])
    line.after(0.5, current_a=-72.0, bleed_pct=[0] * 4).after(5, current_a=0.0)
    assert snapshots == [
        Snapshot(ORIGIN_S, 0, GOOD, 0, 0, set(), False, follows_gap=True),
        Snapshot(ORIGIN_S + 5, 5, GOOD, -72, pytest.approx(0.045 - 0.01), {1, 3}, False),
        Snapshot(ORIGIN_S + 10, 5, GOOD, 0, 0, set(), False),
    ]


@pytest.mark.parametrize("source_on", [True, False])
def test_a_snapshot_says_whether_the_active_balancer_ran(snapshots, source_on):
    Timeline().after(1, transfer=TransferState(source_on)).after(4, transfer=None)
    assert snapshots[-1].was_transferring is source_on


def test_a_spike_counts_as_the_limit_and_a_gap_as_a_minute(snapshots):
    Timeline(capacity_ah=30).after(3600, current_a=5000.0)
    assert (snapshots[-1].elapsed_s, snapshots[-1].moved_ah) == (60, 0.5)


@pytest.mark.parametrize(("wait_s", "follows_gap"), [(360, False), (360.5, True)])
def test_over_five_minutes_with_no_known_current_are_a_gap(snapshots, wait_s, follows_gap):
    Timeline().after(wait_s)  # The sample itself stands for a minute.
    assert snapshots[-1].follows_gap is follows_gap


def test_a_snapshot_waits_for_every_cell_and_the_current(snapshots):
    Timeline().after(5, current_a=None).after(5, current_a=0.0, cell_v=[None, 3.5, 3.5, 3.5]).after(1, cell_v=GOOD)
    assert [(snapshot.now_s - ORIGIN_S, snapshot.elapsed_s) for snapshot in snapshots] == [(0, 0), (11, 6)]


def test_a_snapshot_waits_for_a_new_sample_of_some_cell(snapshots):
    cells = numbered("cell", 4)
    Timeline().after(5, repeated=frozenset(cells)).after(1, repeated=frozenset(cells[1:]))
    assert [snapshot.now_s - ORIGIN_S for snapshot in snapshots] == [0, 6]


def test_a_snapshot_has_the_coldest_cell_as_last_known(snapshots):
    Timeline({"temperature_c": [None]}).after(5, temperature_c=[9.0, 3.0]).after(5, temperature_c=[None, None])
    assert [snapshot.coldest_c for snapshot in snapshots] == [25, 3, 3]


def open_circuit_v(chemistry):
    model = pack_of(chemistry=chemistry).profile.model
    return lambda soc_pct: interpolate(model.ocv_soc_pct, model.ocv_v, soc_pct)


def cycled(chemistry, from_pct, pct_per_hour, hours, measured_c_rate):
    """What is raised on three cells of 7 Ah, each of whose readings moves along the curve at its own rate."""
    ocv_v = open_circuit_v(chemistry)
    line = Timeline(healthy_v=ocv_v(from_pct), poll={"period_ms": 2000}, chemistry=chemistry, cells=3, capacity_ah=7)

    def readings_at(time_s):
        cell_v = [ocv_v(from_pct + rate * time_s / 3600) for rate in pct_per_hour]
        return {"cell_v": cell_v, "current_a": 7 * measured_c_rate}

    return line.run(3600 * hours, 60, readings_at)


@pytest.mark.parametrize(
    ("chemistry", "from_pct", "pct_per_hour", "hours", "measured_c_rate", "raised"),
    [
        pytest.param("lto", 10, [80, 80, 80], 1, 0.8, set(), id="a healthy charge"),
        pytest.param("li-s", 10, [20, 20, 20], 4, 0.2, set(), id="a charge along a plateau"),
        pytest.param("lipo", 10, [80, 80, 60], 1, 0.8, set(), id="one cell is larger"),
        pytest.param("lto", 10, [80, 80, 0], 0.4, 0.8, {"reading_stuck"}, id="a frozen reading"),
        pytest.param("lipo", 10, [0, 0, 0], 1, 0.8, {"charge_without_rise", "reading_stuck"}, id="a frozen node"),
        pytest.param("nimh", 90, [0, 0, 0], 3, 0.4, set(), id="nickel cells on overcharge"),
        pytest.param("supercap", 50, [0, 0, 0], 1, 0.8, set(), id="a capacitor"),
        pytest.param("lto", 90, [-70, -70, -70], 1, 0, {"current_mismatch"}, id="a dead current sensor"),
        pytest.param("lead-acid-2v", 90, [-70, -70, -70], 1, 0, {"current_mismatch"}, id="the same on lead"),
        pytest.param("lto", 90, [-70, -70, -70], 1, -0.7, set(), id="a healthy discharge"),
        pytest.param("lto", 80, [0, -20, 0], 1, 0, {"cell_sinking"}, id="a short inside a cell"),
        pytest.param("nmc", 85, [-3, -40, -3], 1, -0.03, {"cell_sinking"}, id="the same under a house's load"),
        pytest.param("nmc", 15, [-1, -2.2, -1], 5, -0.012, set(), id="the weakest cell reaches the knee on standby"),
        pytest.param("nmc", 40, [2, 0, 2], 10, 0.02, {"reading_stuck"}, id="a frozen reading on a trickle"),
        pytest.param("nmc", 85, [-20, 0, -20], 2, -0.2, BOTH_STUCK, id="a frozen reading on a discharge"),
        pytest.param("lto", 80, [0, -0.2, 0], 2, 0, set(), id="self-discharge"),
    ],
)
def test_a_fault_that_shows_only_over_time(chemistry, from_pct, pct_per_hour, hours, measured_c_rate, raised):
    assert cycled(chemistry, from_pct, pct_per_hour, hours, measured_c_rate) == raised


def car_at(soc_pct):
    healthy_v = open_circuit_v("nmc")(soc_pct)
    return Timeline(healthy_v=healthy_v, poll={"period_ms": 2000}, chemistry="nmc", cells=3, capacity_ah=100)


def logged(line, from_pct, current_a, minutes, behind_pct=0):
    """What is raised in one stretch of a log that follows a quarter of an hour without readings."""

    def readings_at(time_s):
        soc_pct = from_pct + current_a * time_s / 3600
        cell_v = [open_circuit_v("nmc")(soc_pct - behind) for behind in (0, behind_pct, 0)]
        return {"cell_v": cell_v, "current_a": current_a}

    return line.after(900, **readings_at(0)).run(60 * minutes, 60, readings_at)


def test_a_charge_within_a_gap_does_not_blame_the_current_sensor():
    line = car_at(30)
    assert logged(line, 30, 0, minutes=30) | logged(line, 85, 0, minutes=30) == set()


def test_a_drive_within_each_gap_does_not_make_the_charges_between_seem_to_raise_nothing():
    line = car_at(50)
    assert [logged(line, 50, 12, minutes=10) for _ in range(50)] == [set()] * 50


def test_a_small_cell_that_is_drained_within_gaps_is_not_taken_for_a_shorted_one():
    line = car_at(85)
    assert [logged(line, 85 - step, 0, minutes=6, behind_pct=3 * step) for step in range(8)] == [set()] * 8


def test_the_other_checks_do_not_displace_a_runaway():
    line = Timeline(sensors={"pack_voltage": True})
    assert line.run(20, 5, lambda time_s: {"temperature_c": [25 + 0.6 * time_s]}) == {"temperature_runaway"}


@pytest.mark.parametrize(("configured", "raised"), [("nmc", {"reading_stuck"}), ("lfp", set())])
def test_the_end_of_an_lfp_charge_is_too_steep_only_for_another_chemistry(configured, raised):
    line = Timeline(healthy_v=3.35, poll={"period_ms": 2000}, chemistry=configured, capacity_ah=100)
    line.run(1200, 60, lambda _: {"current_a": 20.0})
    top_v = {"nmc": 3.85, "lfp": 3.62}[configured]
    assert line.run(300, 10, lambda time_s: {"cell_v": [3.35 + (top_v - 3.35) * time_s / 300] * 4}) == raised


@pytest.mark.parametrize(("chemistry", "is_checked"), [("nmc", True), ("lfp", False)])
def test_a_steep_rise_is_not_held_against_a_chemistry_with_a_plateau(monkeypatch, chemistry, is_checked):
    seen = []
    monkeypatch.setattr(SteepRise, "check", lambda _self, _pack, snapshot: seen.append(snapshot) or [])
    Timeline(healthy_v=3.3, chemistry=chemistry).after(5)
    assert bool(seen) is is_checked


def test_a_battery_with_no_single_cells_has_only_its_current_checked():
    pack = pack_of(chemistry="lfp", cells=16, capacity_ah=100, devices=[{"driver": "pylontech"}])
    assert [type(check) for check in _slow_checks(pack)] == [CurrentPlausibility]


def test_stand_ins_for_cells_are_named_as_their_driver_asks():
    subjects = [Subject("the mean cell")] * 3 + [Subject("the highest cell")]
    line = Timeline().hold(1, cell_v=[4.2, 4.2, 4.2, 4.3], cell_subjects=subjects)
    assert line.faults["cell_over_voltage"].cause.subject == "the highest cell"
