import pytest

from bmsd.core.safety.bleed_correction import BleedCorrection
from tests.core.safety.timeline import pack_of
from tests.support import Bench, names


class Leads:
    """Cell 2 is ahead. While it bleeds it reads 190 mV low, and its neighbours 95 mV high."""

    def __init__(self, true_v):
        self.bench, self.true_v = Bench(), true_v
        self.applied = self.sent = [0] * 4

    def step(self, current_a=1.0, error_v=(0, 0, 0, 0)):
        drops_v = (0.095, -0.19, 0.095, 0) if self.applied[1] else (0, 0, 0, 0)
        cell_v = [None if e is None else v + d + e for v, d, e in zip(self.true_v, drops_v, error_v, strict=True)]
        decision = self.bench.step(cell_v=cell_v, bleed_pct=self.applied, current_a=current_a)
        # A level goes out with the next poll, and shows in the reply to the one after.
        self.applied, self.sent = self.sent, decision.bleed_pct
        return decision


def test_neighbours_that_read_high_are_neither_bled_nor_tripped():
    leads = Leads([4.17, 4.225, 4.17, 4.17])
    for number in range(300):
        decision = leads.step()
        assert decision.cell_v == pytest.approx(leads.true_v)
        assert (decision.faults, decision.balancing) == ([], [2] if number >= 2 else [])


@pytest.mark.parametrize("phase", range(40, 76))
@pytest.mark.many_cycles
def test_a_bleed_never_hides_an_over_voltage_whenever_the_current_steps_up(phase):
    leads = Leads([4.1, 4.22, 4.1, 4.1])
    for _ in range(phase):
        leads.step()
    leads.true_v = [4.14, 4.26, 4.14, 4.14]
    assert [names(leads.step(current_a=2.4)) for _ in range(3)] == [set(), set(), {"cell_over_voltage"}]


@pytest.mark.parametrize("phase", range(3, 10))
def test_a_current_step_as_the_very_first_bleed_starts_costs_two_periods_at_most(phase):
    leads = Leads([4.1, 4.22, 4.1, 4.1])
    for _ in range(phase):
        leads.step()
    leads.true_v = [4.14, 4.26, 4.14, 4.14]
    assert [names(leads.step(current_a=2.4)) for _ in range(5)][-1] == {"cell_over_voltage"}


@pytest.mark.parametrize("phase", range(1, 45))
@pytest.mark.parametrize("spike_v", [0.5, -0.5, None])
@pytest.mark.many_cycles
def test_a_spike_cannot_spoil_the_correction(phase, spike_v):
    leads = Leads([4.1, 4.22, 4.1, 4.1])
    decisions = [leads.step(error_v=(0, spike_v if number == phase else 0, 0, 0)) for number in range(90)]
    assert not any(decision.faults for decision in decisions)
    assert sum(decision.cell_v[1] != pytest.approx(4.22) for decision in decisions) <= 2


def test_a_bleed_that_was_never_measured_or_that_changes_is_stopped():
    bench = Bench()
    for bleed_pct in ([0, 50, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]):
        decision = bench.step(cell_v=[3.6, 3.8, 3.6, 3.6], bleed_pct=bleed_pct, current_a=1.0)
        assert any(decision.bleed_pct) == (bench.now_s > 0.35)
    assert any(bench.run(0.5, bleed_pct=[0, 50, 0, 0]).bleed_pct)
    assert not any(bench.step(bleed_pct=[0, 60, 0, 0]).bleed_pct)


@pytest.mark.parametrize("shift_v", [0.1, -0.3, 1.3])
@pytest.mark.many_cycles
def test_a_loose_sense_wire_is_named_bleeds_neither_cell_and_clears_when_mended(shift_v):
    bench = Bench()
    bench.run(5, cell_v=[3.3] * 4, current_a=1.0)
    loose = [3.3, 3.3 + shift_v, 3.3 - shift_v, 3.3]
    for _ in range(1200):
        assert bench.step(cell_v=loose).balancing == []
    assert (bench.faults, bench.decision.allowed) == ({"loose_sense_wire"}, set())
    assert bench.decision.faults[0].cause.text.startswith("cells 2 and 3 moved in opposite directions")
    assert "loose_sense_wire" in names(bench.run(10, cell_v=[3.3, None, 3.3, 3.3]))
    assert bench.run(6, cell_v=[3.5] * 4).faults == []


@pytest.mark.parametrize(
    "after",
    [
        [3.3, 3.1, 3.35, 3.3],  # a load step on unequal cells: all move the same way
        [3.8, 3.6, 3.4, 3.6],  # opposite ways, but not neighbours
        [3.6, 3.68, 3.52, 3.6],  # too little to be sure
    ],
)
def test_other_movements_are_not_a_loose_wire(after):
    bench = Bench()
    bench.run(5)
    assert bench.run(5, cell_v=after).faults == []


@pytest.mark.many_cycles
def test_cells_that_have_always_differed_or_drift_apart_slowly_are_not_a_loose_wire():
    bench = Bench()
    for number in range(3000):
        assert bench.step(cell_v=[3.6, 3.8 + number / 10_000, 3.4 - number / 10_000, 3.6]).faults == []


def test_cells_that_were_worked_on_while_unplugged_are_not_a_loose_wire():
    bench = Bench()
    bench.run(1)
    bench.run(11, cell_v=[3.6, None, None, 3.6])
    assert bench.run(6, cell_v=[3.6, 3.75, 3.45, 3.6]).faults == []


def test_a_node_that_starts_bleeding_a_cycle_early_does_not_spoil_the_correction():
    bench = Bench()
    bench.run(1, cell_v=[3.6, 3.8, 3.6, 3.8], current_a=1.0)
    bench.step(cell_v=[3.7, 3.6, 3.7, 3.8], bleed_pct=[0, 80, 0, 0])
    decision = bench.run(1, cell_v=[3.7, 3.6, 3.8, 3.6], bleed_pct=[0, 80, 0, 80])
    assert (decision.cell_v, any(decision.bleed_pct)) == (pytest.approx([3.6, 3.8, 3.6, 3.8]), True)


def test_two_cells_are_enough_to_show_a_loose_wire():
    bench = Bench(cells=2)
    bench.step()
    assert names(bench.run(0.3, cell_v=[3.8, 3.4])) == {"loose_sense_wire"}


@pytest.mark.parametrize(
    ("loaded_v", "drops_v"),
    [([3.5, 3.25, 3.0], [0.5, 0.75, 0.75]), ([3.0, 3.5, 3.25], [1, 1, 0.75]), ([3.25, 3.0, 3.5], [0.75, 1, 0.75])],
)
def test_the_drop_is_to_the_only_loaded_sample_then_the_lower_of_two_then_the_median(loaded_v, drops_v):
    correction = BleedCorrection(pack_of(cells=1))
    for quiet_v in (4.125, 4.0, 3.875):
        correction.step([quiet_v], [0], 0.0)
    assert [correction.step([value_v], [100], 0.0)[0] - value_v for value_v in loaded_v] == drops_v
