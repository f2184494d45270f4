import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bmsd.daemon.status import status_of
from bmsd.serve.metrics import TABLE, metrics_text
from tests.support import closed_loop

DOCS = Path(__file__).parents[2] / "docs"
NAMES = {"bmsd_up"} | {f"bmsd_{row.name}" for rows in TABLE.values() for row in rows}
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool: apt install prometheus")


@pytest.fixture
async def status():
    """A pack that has tripped, on a daemon with a warning."""
    async with closed_loop() as rig:
        await rig.closed()
        rig.set(cell_reads_v={2: 4.3})
        await rig.until(lambda: rig.faults)
        return json.loads(json.dumps(status_of(rig.control_loop, {"store": "it is full"}, 1e9)))


def samples(status):
    families = text_string_to_metric_families(metrics_text(status).decode())
    found = [
        ((sample.name, *(value for _, value in sorted(sample.labels.items()))), sample.value)
        for family in families
        for sample in family.samples
    ]
    assert len(dict(found)) == len(found)
    return dict(found)


def promtool(*arguments, stdin=b""):
    done = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def without_nulls(value):
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items()}
    return 1 if value is None else [without_nulls(item) for item in value] if isinstance(value, list) else value


async def test_values_are_in_base_units(status):
    found, pack = samples(status), status["packs"]["main"]
    assert found["bmsd_up",] == found["bmsd_warning", "store"] == 1
    assert found["bmsd_pack_health", "main"] == 2
    assert found["bmsd_pack_fault", "cell_over_voltage", "main"] == 1
    assert found["bmsd_relay_command_closed", "main", "charge"] == 0
    assert found["bmsd_cell_voltage_volts", "2", "main"] == pytest.approx(4.3, abs=0.02)
    assert found["bmsd_pack_rated_capacity_coulombs", "main"] == 9000
    assert found["bmsd_pack_soc_ratio", "main"] == pytest.approx(pack["soc_pct"] / 100)
    assert found["bmsd_pack_cell_spread_volts", "main"] == pytest.approx(pack["spread_mv"] / 1000)


async def test_what_is_unknown_is_absent(status):
    status["packs"]["main"]["cells"][2]["voltage_v"] = None
    found = samples(status)
    assert [key[1] for key in found if key[0] == "bmsd_cell_voltage_volts"] == ["1", "2", "4"]
    assert not {key[0] for key in found} & {"bmsd_pack_isolation_ohms", "bmsd_relay_feedback_closed"}


async def test_nothing_stays_once_the_daemon_is_down(status):
    assert len(samples(status)) > 1
    assert samples(None) == {("bmsd_up",): 0}


async def test_names_stay_text(status):
    names = ['<b>"a"} 1', "a\\n", "a\\", "=1+1", "a/#", "{{ 7*7 }}", "Küche"]
    status["packs"] = dict.fromkeys(names, status["packs"]["main"])
    assert [key[1] for key in samples(status) if key[0] == "bmsd_pack_health"] == names


@needs_promtool
async def test_promtool_accepts_every_metric(status):
    status["packs"]["main"]["cell_health"]["findings"] = [{"name": "low_capacity", "cell": 2}]
    pack = without_nulls(status["packs"]["main"]) | {"temperature_roles": ["cell", "cell", "cell", "fuse"]}
    pack |= {"outputs": {'b"\\': {"on": True}}, "vehicle": {"mode": "drive"}}
    status["bank"] = pack
    status |= {"inverter": {"heartbeat_age_s": 1}, "packs": {'a"\\{}': pack | {"warnings": 2 * pack["faults"]}}}
    assert {key[0] for key in samples(status)} == NAMES
    promtool("check", "metrics", stdin=metrics_text(status))
    promtool("check", "metrics", stdin=metrics_text(None))


@needs_promtool
def test_promtool_accepts_the_rules():
    promtool("check", "rules", DOCS / "alerts.yml")


def test_the_manual_lists_every_metric_and_the_rules_use_no_other():
    manual, rules = (DOCS / "integrations.md").read_text(), (DOCS / "alerts.yml").read_text()
    assert [name for name in NAMES if f"`{name.removeprefix('bmsd_')}`" not in manual] == []
    assert set(re.findall(r"bmsd_\w+", rules)) <= NAMES
