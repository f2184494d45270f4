"""Permits combine by taking the least."""

import itertools
import math

from bmsd.core.control.permits import Permits
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER, Permit, Readings
from tests.support import Bench


def test_with_no_permit_nothing_is_restricted():
    permits = Permits()
    assert (permits.holds, permits.zero_limit, permits.max_charge_a) == ({}, NEITHER, math.inf)


def test_no_permit_widens_another_in_any_order():
    given = [
        Permit(DISCHARGE, "a hold"),
        Permit(BOTH, "a gentle charge", max_charge_a=2.0),
        Permit(BOTH, "a generous cap", max_charge_a=50.0),
        Permit(CHARGE, "its own BMS", opens_relays=False, is_enforced=True),
    ]
    for order in itertools.permutations(given):
        permits = Permits(order)
        assert (permits.holds, permits.max_charge_a) == ({"charge": "a hold"}, 2.0)
        assert permits.zero_limit == permits.switched_off == DISCHARGE


def test_a_permit_that_is_not_given_again_expires_after_its_cycle():
    bench = Bench()
    bench.run(1)
    controller, readings = bench.controller, Readings([3.6] * 4, [25.0], 0.0)
    held = controller.regulate(controller.switch(readings, 1.0, permits=[Permit(CHARGE, "another pack has the load")]))
    assert (held.outputs, held.why_open) == (CHARGE, {"discharge": "another pack has the load"})
    assert controller.step(readings, 1.1).outputs == BOTH
