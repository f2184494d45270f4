"""What `check` and `status` promise of a pack with bought devices."""

import pytest

from bmsd.core.safety.faults import fault_table
from bmsd.devices.reaction import trips_within_s
from tests.support import config_of

JK = '[packs.main]\nchemistry = "lfp"\ncells = 16\ncapacity_ah = 40\n[[packs.main.devices]]\ndriver = "jk"\n'


@pytest.mark.parametrize(
    ("device", "fault", "within_s"),
    [
        ({"driver": "jk"}, "cell_over_voltage", 2 * 1.5 + 0.1),  # two samples, and the cycle that reads the second
        ({"driver": "jk"}, "node_lost", 4.5 + 0.6),
        ({"driver": "jk"}, "discharge_over_current", 0.1 + 0.2),
        ({"driver": "jk", "max_age_s": {"current": 2}}, "discharge_over_current", 2 * 2 + 0.1),
        ({"driver": "bmw-phev"}, "cell_over_voltage", 0.1 + 0.3),
        ({"driver": "bmw-phev", "balance": True}, "cell_over_voltage", 3 + 1 + 0.1 + 0.3),
        ({"driver": "bmw-phev", "balance": True}, "over_temperature", 0.1 + 1.1),
        ({"driver": "bmw-phev"}, "discharge_over_current", 0.2),  # from the pack node
    ],
)
def test_a_reaction_waits_for_the_device_that_it_rests_on(device, fault, within_s):
    config = config_of(cells=16, devices=[device])
    pack = config.packs["main"]
    rule = next(rule for rule in fault_table(pack, config.poll) if rule.name == fault)
    assert trips_within_s(rule, pack, config.poll) == pytest.approx(within_s)


def test_check_says_what_a_jk_implies(bmsd, write):
    status, out, _ = bmsd("check", "--config", write("a.toml", JK))
    assert status == 0
    for text in ("3.5 V 3.1 s", "stays valid: cells for 4.5 s", "usually runs at 250000", "bmsd only advises"):
        assert text in " ".join(out.split())
    assert "can kill" not in out


def test_check_warns_of_a_high_voltage(bmsd, write):
    assert "voltage can kill" in bmsd("check", "--config", write("a.toml", JK.replace("16", "24")))[1]
