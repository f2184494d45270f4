import re

import pytest

from bmsd.commission.draft import config_text
from bmsd.devices.third_party.sighting import Sighting


def gpio_lines_in(text):
    return dict(re.findall(r"^(?:# )?(charge|discharge|main|negative|precharge|heartbeat) = (\d+)", text, re.MULTILINE))


@pytest.mark.parametrize(
    ("driver", "flags", "relays"),
    [
        ("leaf", [], {"negative", "precharge", "main"}),
        ("bmw-phev", ["--chemistry", "nmc", "--cells", 96, "--current-sensor", "ivt-s"], {"charge", "discharge"}),
    ],
)
def test_scan_and_init_suggest_the_same_gpio_lines(driver, flags, relays, bmsd):
    """A pack wired by one and run by the other's config would close its contactors in the wrong order."""
    drafted = gpio_lines_in(config_text([], None, [Sighting(driver, "can0", {}, frozenset(), cells=96)]))
    written = gpio_lines_in(bmsd("init", "--device", driver, "--capacity-ah", 60, *flags)[1])
    assert drafted == {role: written[role] for role in {*relays, "heartbeat"}}
