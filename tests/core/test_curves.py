from itertools import product
from statistics import median

import pytest

from bmsd.core.curves import Curve, extremes, interpolate, median_of_three, total


@pytest.mark.parametrize(("x", "y"), [(-5, 10), (1, 10), (1.5, 15), (2, 20), (3.5, 5), (4, 0), (9, 0)])
def test_a_curve_is_straight_between_its_points_and_flat_beyond_them(x, y):
    assert interpolate([1, 2, 4], [10, 20, 0], x) == y
    assert Curve([1, 2, 4], [10, 20, 0]).at(x) == y


def test_the_mean_of_a_ramp_and_a_flat_is_their_area_over_their_width():
    assert Curve([0, 1], [0, 10]).mean(0, 2) == pytest.approx((5 + 10) / 2)


@pytest.mark.parametrize(
    ("values", "ends"), [([], (None, None)), ([None], (None, None)), ([0], (0, 0)), ([None, 0, 3, -1, 2], (-1, 3))]
)
def test_extremes_are_of_the_known_values(values, ends):
    assert extremes(values) == ends


@pytest.mark.parametrize(("values", "expected"), [([], 0), ([1.5, 0, 2], 3.5), ([None], None), ([1, None, 2], None)])
def test_a_total_needs_every_value(values, expected):
    assert total(values) == expected


def test_the_median_of_three_in_any_order_and_with_ties():
    for values in product([1, 2, 3], repeat=3):
        assert median_of_three(*values) == median(values)
