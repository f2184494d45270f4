import pytest

from bmsd.errors import UserError
from tests.support import Bench


def ordered(*order, **pack):
    bench = Bench(open_loop=False, **pack)
    bench.step()
    bench.controller.orders.give(*order)
    return bench


@pytest.mark.parametrize(("wiring", "left"), [("separate", {"charge"}), ("main", {"charge"})])
def test_a_hold_opens_its_relay_until_it_expires(wiring, left):
    bench = ordered("hold-discharge", None, 100, relays={"wiring": wiring})
    assert (bench.run(99).outputs, bench.decision.limits.discharge_a) == (left, 0)
    assert "discharge" in bench.run(1.1).outputs


@pytest.mark.parametrize(
    ("readings", "bled"),
    [({}, [2]), ({"current_a": -1.0}, []), ({"temperature_c": [50.0]}, []), ({"cell_v": [3.6, 3.12, 3.6, 3.6]}, [])],
)
def test_a_cell_is_bled_on_order_only_when_that_is_safe(readings, bled):
    decision = ordered("bleed", 2).run(1, **readings)
    assert (decision.balancing, any(decision.bleed_pct)) == (bled, bool(bled))


@pytest.mark.parametrize(("strategy", "bled"), [("difference", [2, 3]), ("highest", [3]), ("off", [3])])
def test_balance_now_works_at_rest_and_highest_first_where_balancing_is_off(strategy, bled):
    bench = ordered("balance", None, 5, balancing={"strategy": strategy})
    assert bench.run(1, cell_v=[3.6, 3.7, 3.75, 3.6]).balancing == bled
    assert bench.run(5).balancing == []


def test_the_highest_cell_keeps_its_turn_until_another_is_clearly_higher():
    bench = Bench(balancing={"strategy": "highest"})
    turns = [bench.run(1, cell_v=[3.6, 3.7, v, 3.6], current_a=1.0).balancing for v in (3.69, 3.709, 3.711)]
    assert turns == [[2], [2], [3]]


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (("close", None), "the orders are"),
        (([], None), "the orders are"),
        (("bleed", 0), "the cell must be from 1 to 4"),
        (("bleed", 1.5), "the cell must be"),
        (("bleed", True), "the cell must be"),
        (("charge-current", 2.6), "from 0 to 2.5"),
        (("charge-current", float("nan")), "the current must be"),
        (("balance", 1), "takes no value"),
        (("balance", None, 1e9), "an order lasts from 1"),
        (("balance", None, "1"), "an order lasts from 1"),
        (("cycle", 1), "add a charging table"),
    ],
)
def test_a_bad_order_is_refused(order, message):
    with pytest.raises(UserError, match=message):
        ordered(*order)
