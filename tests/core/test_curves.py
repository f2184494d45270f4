import pytest

from bmsd.core.curves import interpolate


@pytest.mark.parametrize(("x", "y"), [(-5, 10), (1, 10), (1.5, 15), (2, 20), (3.5, 5), (4, 0), (9, 0)])
def test_a_curve_is_straight_between_its_points_and_flat_beyond_them(x, y):
    assert interpolate([1, 2, 4], [10, 20, 0], x) == y
