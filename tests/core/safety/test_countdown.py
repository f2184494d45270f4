"""What a monitor shows of an active alarm, for the status."""

from tests.core.safety.timeline import Timeline


def test_a_tripped_fault_tells_how_long_its_cause_must_still_stay_away():
    line = Timeline().hold(1, cell_v=[4.3, 3.5, 3.5, 3.5])
    fault, warning = (line.protection.monitor("cell_over_voltage", is_fault) for is_fault in (True, False))
    assert (fault.cause.limit, warning.rule.threshold.trip) == (4.25, 4.23)
    assert (fault.release_in_s, fault.quantity.values[0]) == (5, 4.3)
    line.hold(3, **line.healthy)
    assert (fault.release_in_s, fault.quantity.values[0]) == (2, 3.5)
    line.step(cell_v=[4.2, 3.5, 3.5, 3.5])
    assert fault.release_in_s == 5
    line.hold(5, **line.healthy).hold(1, cell_v=[4.3, 3.5, 3.5, 3.5])
    assert fault.release_in_s == 10  # A repeated trip doubles the delay.


def test_an_alarm_that_protection_does_not_raise_has_no_monitor():
    assert Timeline().protection.monitor("self_discharge", is_fault=False) is None
