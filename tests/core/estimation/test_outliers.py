"""Which cell is going bad. The sizes expected are those given to the simulator's cells, within their healthy spread."""

import json

import pytest

from bmsd.config.live import LiveConfig
from bmsd.core.estimation.outliers import detector
from bmsd.core.estimation.outliers.detector import OutlierDetector
from bmsd.core.estimation.outliers.diagnosis import diagnose
from bmsd.core.estimation.outliers.document import figures_of_cell, summary_of_cells
from bmsd.core.estimation.outliers.evidence import Evidence
from bmsd.core.estimation.outliers.findings import KINDS
from bmsd.core.estimation.outliers.least_squares import finish, solve
from bmsd.core.safety.measurements import Measurements, quantity_of
from bmsd.core.types import BOTH, DISCHARGE
from bmsd.logs.report.gather import gather
from tests.support import Bench, config_of, names
from tests.weeks import CAPACITY_AH, DAY_S, FAILING, House, failing

both_chemistries = pytest.mark.parametrize("chemistry", ["lfp", "nmc"])


def test_least_squares_gives_a_line_and_its_textbook_errors():
    (intercept, slope), deviations = solve([[1, 1, 1], [-1, 0, 1]], [1, 2, 6], [1, 1, 1], [1e6, 1e6])
    assert (intercept, slope, *deviations) == pytest.approx((3, 2.5, 3**-0.5, 2**-0.5))


@both_chemistries
@pytest.mark.parametrize("bleeds", [False, True])
def test_each_kind_is_named_with_its_size_and_no_other(chemistry, bleeds):
    diagnosis = failing(chemistry, bleeds=bleeds).live(21).diagnosis()
    sizes = {(finding.name, finding.cell): finding.figure.value for finding in diagnosis.findings}
    assert (sizes.keys(), diagnosis.cannot_tell) == (FAILING, {})
    assert sizes["self_discharge", 2] == pytest.approx(0.4, abs=0.08)
    assert sizes["low_capacity", 5] == pytest.approx(15, abs=3.5)
    joint_mv = 10 * sizes["high_resistance", 7] * diagnosis.resistance_ohm * CAPACITY_AH
    assert joint_mv == pytest.approx(60, abs=15)


@both_chemistries
def test_a_simulated_year_of_a_healthy_pack_gives_no_finding(chemistry):
    house = House(chemistry, cells=5, seed=1, step_s=1800, bleeds=True)
    diagnoses = [house.live(days).diagnosis() for days in [2, 2, 4, 6, *[27] * 13]]
    assert house.now_s == 365 * DAY_S
    assert [diagnosis.findings for diagnosis in diagnoses] == [[]] * len(diagnoses)
    assert diagnoses[-1].cannot_tell == {}


def test_a_cell_that_is_bled_back_into_line_is_not_leaking_even_if_the_bleed_was_not_recorded():
    house = House("nmc", bleeds=True)
    house.cells[2].soc += 0.4 * (1 - house.cells[2].soc)
    house.live(8)
    assert house.found() == set()
    house.rows = [(*row[:4], None) for row in house.rows]
    assert "self_discharge" not in {name for name, _ in house.found()}


def test_cells_that_all_differ_widely_are_no_finding():
    house = House("nmc", cells=12)
    for index, cell in enumerate(house.cells):
        cell.resistance_at_25c_ohm *= 0.7 + 0.07 * index
        cell.capacity_ah *= 0.93 + 0.014 * (5 * index % 12)
    assert house.live(10).found() == set()


def test_a_leak_that_begins_late_is_found_within_two_weeks():
    house = House("nmc").live(30)
    house.leak(3, 0.5)
    assert house.live(14).found() == {("self_discharge", 3)}


def test_a_joint_is_found_within_two_days_and_clears_three_days_after_it_is_mended():
    house = House("lfp").live(20)
    house.loosen(4, 60)
    assert house.live(2).found() == {("high_resistance", 4)}
    house.live(10).loosen(4, 0)
    assert house.live(3).found() == set()


@both_chemistries
def test_a_replaced_cell_clears_and_its_step_in_charge_is_no_leak(chemistry):
    house = House(chemistry)
    house.fade(5, 15)
    assert house.live(20).found() == {("low_capacity", 5)}
    house.replace(5, soc_ahead=-0.06)
    assert [house.live(7).found() for _ in range(4)] == [set()] * 4


def test_gaps_in_which_charge_moved_unseen_change_no_finding():
    house = failing("nmc").live(24)
    house.rows = [row for row in house.rows if row[0] / DAY_S % 5 > 0.6]
    assert house.found() == FAILING


def test_hourly_rows_are_enough_for_a_leak_and_a_capacity():
    house = failing("nmc").live(21)
    house.rows = house.rows[::6]
    assert house.diagnosis().days == pytest.approx(21, abs=0.1)
    assert house.found() | {("high_resistance", 7)} == FAILING


def test_a_leak_shows_in_a_pack_that_only_rests():
    house = House("nmc", soc_range=(0.6, 0.6))
    house.leak(1, 0.4)
    diagnosis = house.live(14).diagnosis()
    assert [(finding.name, finding.cell) for finding in diagnosis.findings] == [("self_discharge", 1)]
    assert diagnosis.cannot_tell.keys() == {"low_capacity", "high_resistance"}


def test_resistance_is_not_judged_when_the_median_cell_shows_none():
    """Any difference would then count as thousands of percent. A log whose gaps were closed up does this."""
    house = House("nmc")
    house.loosen(4, 30)
    too_much_ohm = 0.15 / CAPACITY_AH  # These cells drop about 0.1 V at 1 C.
    house.rows = [
        (time_s, current_a, [value_v - too_much_ohm * current_a for value_v in cell_v], *rest)
        for time_s, current_a, cell_v, *rest in house.live(5).rows
    ]
    diagnosis = house.diagnosis()
    assert diagnosis.findings == []
    assert "does not follow the current" in diagnosis.cannot_tell["high_resistance"]


def test_lfp_that_stays_on_its_plateau_shows_only_resistance():
    diagnosis = failing("lfp", soc_range=(0.36, 0.55)).live(14).diagnosis()
    assert [(finding.name, finding.cell) for finding in diagnosis.findings] == [("high_resistance", 7)]
    assert diagnosis.cannot_tell.keys() == {"self_discharge", "low_capacity"}


@pytest.mark.parametrize("soc_range", [(0.02, 0.55), (0.06, 0.65), (0.25, 0.85), (0.75, 1.0)])
@pytest.mark.parametrize("behind", [0.06, 0.12])
def test_a_sound_lfp_cell_that_sits_low_is_not_small_though_one_end_of_the_range_is_flat(soc_range, behind):
    house = House("lfp", cells=5, soc_range=soc_range, step_s=900)
    house.cells[2].soc -= behind
    assert house.live(14).found() == set()


@pytest.mark.parametrize(("soc_range", "level_at"), [((0.02, 0.55), 0.3), ((0.25, 0.85), 0.55), ((0.25, 1.0), 1.0)])
def test_a_small_lfp_cell_is_named_if_it_is_level_with_the_others_somewhere_that_shows(soc_range, level_at):
    house = House("lfp", cells=5, soc_range=soc_range, step_s=900)
    house.fade(3, 15)
    house.cells[2].soc = level_at - (level_at - sum(soc_range) / 2) / 0.85
    assert house.live(14).found() == {("low_capacity", 3)}


@pytest.mark.parametrize(
    ("settings", "days", "kinds", "reason"),
    [
        ({"cells": 2}, 8, set(KINDS), "3 cells"),
        ({"sensors": {"current": "none"}}, 8, set(KINDS), "no current sensor"),
        ({}, 1, set(KINDS), "days of readings"),
        ({}, 5, {"self_discharge"}, "7 days"),
        ({"chemistry": "lead-acid-2v"}, 8, {"self_discharge", "low_capacity"}, "by nature"),
    ],
)
def test_it_says_why_it_cannot_tell(settings, days, kinds, reason):
    house = House(settings.get("chemistry", "nmc"), cells=settings.get("cells", 4)).live(days)
    pack = config_of(**house.settings | settings).packs["main"]
    cannot_tell = finish(diagnose(pack, *gather(pack, house.rows))).cannot_tell
    assert cannot_tell.keys() == kinds
    assert all(reason in text for text in cannot_tell.values())


def test_readings_that_never_change_tell_nothing():
    pack = config_of().packs["main"]
    rows = [(3600.0 * hour, 0.0, [3.7, 3.7, 3.701, 3.699], [], {}) for hour in range(200)]
    diagnosis = finish(diagnose(pack, *gather(pack, rows)))
    assert (diagnosis.findings, diagnosis.cannot_tell.keys()) == ([], {"low_capacity", "high_resistance"})


def watch(watcher, rows, step_s=600):
    events = []
    for _, current_a, cell_v, probes_c, bleed_a in rows:
        measured = Measurements(quantity_of((), cell_v), quantity_of((), probes_c), cell_v, current_a, None, {}, set())
        events += watcher.step(measured, bleed_a, step_s)
    return [(event.kind, event.name, event.cause.subject) for event in events]


def test_the_detector_warns_once_of_each_finding_and_clears_what_is_mended():
    house = failing("nmc", bleeds=True).live(9)
    watcher = OutlierDetector(LiveConfig(house.pack))
    assert sorted(watch(watcher, house.rows)) == sorted(("warning", name, f"cell {cell}") for name, cell in FAILING)
    house.loosen(7, 0)
    house.rows = []
    assert watch(watcher, house.live(4).rows) == [("clear", "high_resistance", "cell 7")]


def test_evidence_outlives_restarts_and_the_days_away_count():
    """Switched on one day in four, a healthy spread would pass for four times itself."""
    house, saved = House("nmc"), None
    house.leak(2, 0.3)
    for _ in range(9):
        watcher = OutlierDetector(LiveConfig(house.pack))
        watcher.restore(json.loads(json.dumps(saved)))
        watcher.save(1e9 + house.now_s)
        house.rows = []
        watch(watcher, house.live(1).rows)
        saved = watcher.save(1e9 + house.now_s)
        house.live(3)
    assert [(cause.name, cause.value) for cause in watcher.warnings] == [
        ("self_discharge", pytest.approx(0.3, abs=0.07))
    ]
    other = OutlierDetector(LiveConfig(config_of(**house.settings | {"capacity_ah": 50}).packs["main"]))
    other.restore(saved)
    assert other.save(2e9)["points"] == []


def test_after_a_restart_the_stored_days_count_at_once_and_the_verdict_follows():
    house = House("nmc", cells=4).live(9)
    watcher = OutlierDetector(LiveConfig(house.pack))
    watcher.restore({"version": 1, "pack": ["nmc", 4, CAPACITY_AH], "points": gather(house.pack, house.rows)[0]})
    summary = summary_of_cells(watcher.diagnosis)
    assert (summary["verdict"], summary["cannot_tell"], summary["days"]) == ("the cells are being compared", {}, 9)
    house.rows = []
    watch(watcher, house.live(0.1).rows)
    assert summary_of_cells(watcher.diagnosis)["verdict"] == "no cell stands out"


def test_a_cell_that_is_over_its_limit_but_no_finding_is_named_as_unconfirmed():
    house = House("nmc", cells=5)
    house.fade(3, 15)
    house.live(20).replace(3, soc_ahead=0.0)  # Most of the evidence is still of the cell that was taken out.
    diagnosis = house.live(4).diagnosis()
    summary, figures = summary_of_cells(diagnosis), figures_of_cell(diagnosis, 2)
    assert (summary["findings"], "stands out" in summary["verdict"]) == ([], False)
    assert summary["verdict"].startswith("cell 3 is over the limit for low_capacity")
    (suspect,) = summary["unconfirmed"]
    assert suspect["value"] == figures["capacity_loss_pct"] > suspect["limit"]
    assert suspect["uncertainty"] == figures["capacity_loss_uncertainty_pct"] > 0


def test_what_is_kept_is_bounded_and_changes_four_times_a_day():
    house = House("nmc", cells=16, step_s=3600).live(35)
    evidence = Evidence(house.pack)
    evidence.resume(gather(house.pack, house.rows)[0])
    assert len(evidence.points) == 28 * 24
    assert len(json.dumps(list(evidence.points))) < 100_000
    watcher, saves = OutlierDetector(LiveConfig(house.pack)), []
    for row in house.rows[:48]:
        watch(watcher, [row], 3600)
        saves.append(watcher.save(row[0]))
    assert len(set(map(id, saves[23:]))) == 1 + 4


def test_a_pack_whose_voltages_belie_its_saved_charge_loses_its_evidence():
    first, second = Bench(), Bench()
    first.step(cell_v=[4.1] * 4)
    house = House("nmc", cells=4).live(1)
    saved = {"version": 1, "pack": ["nmc", 4, 2.5], "points": gather(house.pack, house.rows)[0]}
    second.controller.estimation.restore(first.controller.estimation.save())
    second.controller.estimation.outliers.restore(saved)
    second.step(cell_v=[3.4] * 4)
    assert second.controller.estimation.outliers.save(0)["points"] == []


def broken(*_):
    raise ZeroDivisionError("a bug")


@pytest.mark.parametrize("bug", [(detector, "diagnose"), (Evidence, "count"), (Evidence, "sample")])
def test_a_fault_in_the_comparison_warns_and_costs_neither_protection_nor_current(bug, monkeypatch):
    sound = Bench().run(2)
    with monkeypatch.context() as patch:
        patch.setattr(*bug, broken)
        bench = Bench()
        decision = bench.run(2)
        assert [cause.name for cause in decision.warnings] == ["cell_health_failed"]
        assert (decision.outputs, decision.limits) == (BOTH, sound.limits)
        assert bench.seconds_until(names, cell_v=[3.6, 4.3, 3.6, 3.6]) == 0.2
        assert bench.decision.allowed == DISCHARGE
    events = watch(bench.controller.estimation.outliers, House("nmc", cells=4).live(0.1).rows)
    assert events == [("clear", "cell_health_failed", "cells")]


@pytest.mark.parametrize("points", [7, [[1, 2]], [["x"] * 12], [[0] * 12] * 100])
def test_damaged_evidence_is_dropped_with_a_warning(points):
    watcher = OutlierDetector(LiveConfig(config_of().packs["main"]))
    watcher.restore({"version": 1, "pack": ["nmc", 4, 2.5], "points": points})
    assert watch(watcher, House("nmc", cells=4).live(0.02).rows) == [("warning", "cell_health_failed", "cells")]
    assert watcher.save(0)["points"] == []
