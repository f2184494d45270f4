import pytest

from bmsd.core.safety.staircase import Staircase


@pytest.mark.parametrize(
    ("values", "rate"),
    [
        ([0, 4, 8, 12], 0),
        ([0, 4, 8, 12, 16], 4),
        ([0, 4, 8, 12, 15.9], 0),
        ([0, 4, 8, 12, 16, 16, 16, 16], 2),
        ([0, 4, 4, 4, 8, 12, 16, 20], 4),
        ([0, 99, 99, 99, 99, 99], 0),
        ([0, 99, 0, 99, 0, 99, 0, 99], 0),
        ([0, 4, 8, 6, 12, 16], 3),
        ([0, 4, 8, 5.9, 12, 16], 0),
        ([0, 50, 52, 56, 60], 4),
        ([0, 50, 51.9, 56, 60], 0),
    ],
)
def test_a_climb_is_four_stairs_with_no_step_back_of_more_than_half_a_stair(values, rate):
    climb = Staircase(stair=4)
    assert [climb.step(value, 100 + second) for second, value in enumerate(values)][-1] == rate
