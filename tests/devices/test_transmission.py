"""When a driver's periodic frames are due, and that the registry has every device."""

import pytest

from bmsd.config.devices import DEVICES
from bmsd.devices.third_party.registry import DEVICE_TYPES
from bmsd.devices.transmission import Transmission
from bmsd.sim.devices.catalogue import HARDWARE

FRAMES = [(0x100, b"\1")]


def times_sent(transmission, cycle_s, cycles):
    return [round(number * cycle_s, 6) for number in range(cycles) if transmission.take(number * cycle_s) == FRAMES]


@pytest.mark.parametrize(
    ("cycle_s", "catch_up_s", "times_s"),
    [
        pytest.param(0.1, 0, [0, 1, 2, 3], id="rounding skips no cycle"),
        pytest.param(0.3, 0, [0, 1.2, 2.4, 3.6], id="each waits a whole period"),
        pytest.param(0.3, 0.2, [0, 0.9, 1.8, 3.0], id="with room to catch up, they average the period"),
    ],
)
def test_frames_go_in_the_first_cycle_after_their_period(cycle_s, catch_up_s, times_s):
    transmission = Transmission("paced", 1.0, lambda: FRAMES, catch_up_s=catch_up_s)
    assert times_sent(transmission, cycle_s, round(3.8 / cycle_s)) == times_s


def test_urgent_frames_go_at_once_and_start_a_new_period():
    urgencies = iter([False, True] + 20 * [False])
    transmission = Transmission("with-relays", 1.0, lambda: FRAMES, lambda: next(urgencies))
    assert times_sent(transmission, 0.1, 15) == [0, 0.2, 1.2]


def test_every_device_has_its_keys_its_driver_and_its_simulation():
    assert DEVICES.keys() == DEVICE_TYPES.keys() == HARDWARE.keys()
