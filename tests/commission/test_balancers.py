"""What scan, init, check, calibrate and test-node do about the two kinds of balancer."""

import tomllib

import pytest

from bmsd.commission.checks import CellChecks
from bmsd.commission.draft import config_text
from bmsd.commission.scan import find_nodes
from bmsd.config.root import Can
from tests.commission.test_commission import bench, failures
from tests.support import PACK_TOML

REGULATED = {"regulated_nodes": [1], "mosfet": "data-sheet"}
INIT = ["init", "--chemistry", "nmc", "--cells", 4, "--capacity-ah", 2.5]


@pytest.mark.parametrize(("regulated", "balancing"), [([1, 2, 3], {"balancer": "resistor"}), ([1, 2, 3, 4], None)])
async def test_scan_writes_resistor_unless_every_node_regulates(regulated, balancing):
    async with bench(nodes=None, sim={"regulated_nodes": regulated}) as (probe, _):
        text = config_text(await find_nodes(probe), Can())
    assert tomllib.loads(text)["packs"]["main"].get("balancing") == balancing


@pytest.mark.parametrize(("flags", "balancer"), [([], "resistor"), (["--balancer", "mosfet"], "mosfet")])
def test_init_writes_resistor_and_check_remarks_only_on_the_built_in_table(bmsd, write, flags, balancer):
    text = bmsd(*INIT, *flags)[1]
    assert tomllib.loads(text)["packs"]["main"]["balancing"] == {"balancer": balancer}
    assert ("built-in gate_table" in bmsd("check", "--config", write("a.toml", text))[1]) == (balancer == "mosfet")


def test_calibrate_makes_a_gate_table_that_check_takes_without_a_remark(bmsd, write):
    readings = ["--meter-v", 3.6, "--gate-v", 3.6, 0.7, "--bleed-a", 0.7, 0.02]
    printed = bmsd("calibrate", "--config", write("a.toml", PACK_TOML), *readings)[1]
    points = [{"gate_v": -0.7, "current_a": 0.02}, {"gate_v": -3.6, "current_a": 0.7}]
    assert tomllib.loads(printed)["gate_table"] == points
    status, out, _ = bmsd("check", "--config", write("a.toml", f"{PACK_TOML}[packs.main.balancing]\n{printed}"))
    assert (status, "gate_table" in out) == (0, False)


@pytest.mark.parametrize(
    ("bleed_a", "expected"),
    [([0.02, 0.2], "fully on"), ([0.7, 0.02], "must rise"), ([0.02, 0.9], "pass at most"), ([0.7], "one --bleed-a")],
)
def test_readings_that_make_no_table_are_refused(bmsd, write, bleed_a, expected):
    readings = ["--meter-v", 3.6, "--gate-v", 0.7, 0.8, "--bleed-a", *bleed_a]
    assert expected in bmsd("calibrate", "--config", write("a.toml", PACK_TOML), *readings)[2]


async def test_test_node_passes_a_node_that_regulates():
    async with bench(nodes=None, sim=REGULATED) as (probe, simulator):
        verdicts = {name: passed async for name, passed, _ in CellChecks(probe, 1).verdicts()}
        assert (verdicts["regulation"], all(verdicts.values()), simulator.plants["main"].held_a) == (True, True, {})


@pytest.mark.parametrize(("fault", "expected"), [("shorted_mosfets", "shorted?"), ("open_bleed_paths", "open?")])
async def test_test_node_names_a_failed_mosfet(fault, expected):
    async with bench(nodes=None, sim=REGULATED | {fault: [1]}) as (probe, _):
        assert expected in (await failures(CellChecks(probe, 1)))["regulation"]


async def test_test_node_fails_a_regulator_that_is_a_fifth_out():
    async with bench(nodes=None, sim=REGULATED) as (probe, simulator):
        node = simulator.nodes["node 1"]
        regulate = node._regulate
        node._regulate = lambda wanted_a: regulate(0.8 * wanted_a)
        assert "over 10 % out" in (await failures(CellChecks(probe, 1)))["regulation"]
