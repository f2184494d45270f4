"""`bmsd report`, and the same findings from the running daemon."""

import asyncio
import contextlib
import json
import shutil

import pytest

from bmsd.config.root import Config
from bmsd.daemon.status import status_of
from bmsd.logs.write import log_lines
from bmsd.serve.metrics import metrics_text
from bmsd.serve.mqtt_state import states
from bmsd.store import history
from bmsd.store.database import FILE_NAME, open_for_writing, reading
from bmsd.store.queries import recent_minutes
from tests.release.surface import RELEASE
from tests.support import eventually, running
from tests.weeks import BLEED_OHM, FAILING, failing, remember

CONFIG = f"""[packs.main]
chemistry = "nmc"
cells = 8
capacity_ah = 100
balancing = {{ balancer = "resistor", resistor_ohm = {BLEED_OHM} }}
"""


@pytest.fixture(scope="module")
def house():
    return failing("nmc", bleeds=True).live(10)


@pytest.fixture
def log(house, write):
    return write("log.csv", "".join(log_lines(house.readings()))), "--config", write("bmsd.toml", CONFIG)


def found(report):
    return {(finding["name"], finding["cell"]) for finding in report["findings"]}


def test_a_log_gives_each_finding_with_its_size_evidence_and_advice(bmsd, log):
    status, out, _ = bmsd("report", *log, "--json")
    report = json.loads(out)
    assert (status, found(report), report["knows_balancers"]) == (0, FAILING, True)
    assert report["cells"][1]["self_discharge_pct_per_day"] == pytest.approx(0.4, abs=0.08)
    text = " ".join(bmsd("report", *log)[1].split())
    assert text.startswith("pack main, over 10 days: 3 findings")
    for finding in report["findings"]:
        assert finding["value"] > finding["limit"] > 0
        assert all(finding[key] in text for key in ("text", "evidence", "advice"))


def test_the_plot_names_the_cells(bmsd, log, tmp_path):
    pytest.importorskip("matplotlib")
    assert bmsd("report", *log, "--plot", tmp_path / "cells.svg")[0] == 0
    assert all(f"cell {cell}: {name}" in (tmp_path / "cells.svg").read_text() for name, cell in FAILING)


def test_the_history_gives_the_same_without_a_config(bmsd, house, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "YIELD_S", 0)
    remember(house, tmp_path)
    channels = ["current_a", "temp_min_c", "temp_max_c", *(f"cell{n + 1}_v" for n in range(8))]
    with contextlib.closing(open_for_writing(tmp_path / FILE_NAME)) as database, database:
        for time_s, current_a, cell_v, probes_c, bleed_a in house.rows:
            sample = 0.0, [current_a, *sorted(probes_c), *cell_v]
            history.NewBatch("main", 1, time_s, channels, [sample], 1e9, [bleed_a])(database)
    report = json.loads(bmsd("report", "--state-dir", tmp_path, "--json")[1])
    assert (found(report), report["knows_balancers"]) == (FAILING, True)


def test_the_history_of_0_1_1_opens_and_is_too_little_to_tell(bmsd, tmp_path):
    folder = shutil.copytree(RELEASE / "state", tmp_path / "state")
    status, out, _ = bmsd("report", "--state-dir", folder)
    assert (status, out.splitlines()[0]) == (0, "pack main, over 0 days: too little to tell")


def test_a_log_of_the_packs_voltage_alone_is_too_little_to_tell(bmsd, house, write):
    rows = "".join(f"{time_s},{current_a:.2f},{sum(cell_v):.3f}\n" for time_s, current_a, cell_v, *_ in house.rows)
    log = write("log.csv", "time_s,current_a,voltage_v\n" + rows), "--config", write("bmsd.toml", CONFIG)
    report = json.loads(bmsd("report", *log, "--json")[1])
    assert (report["verdict"], len(report["cannot_tell"]), report["limits"]) == ("too little to tell", 3, {})
    assert "stands out" not in bmsd("report", *log)[1]


def test_mistakes_are_named(bmsd, log, tmp_path):
    for arguments, message in [
        (log[:1], "a log needs --config"),
        ((*log, "--state-dir", tmp_path), "not both"),
        ((*log, "--plot", "cells.gif"), "end the name with"),
        (("--state-dir", tmp_path), "name the daemon's folder"),
    ]:
        status, out, err = bmsd("report", *arguments)
        assert (status, out, message in err) == (1, "", True)


async def test_the_history_has_what_a_bleed_took(short_dir):
    balancing = {"balancer": "resistor", "resistor_ohm": 20, "at_rest": True}
    async with running(short_dir, balancing=balancing, sim={"soc_pct": [60, 60, 80, 60]}):
        await asyncio.sleep(20)
    with reading(short_dir / "state") as database:
        rows = [row for _, block in recent_minutes(database, "main", 4, 1e6) for row in block]
    assert {index for row in rows for index in row[4]} == {2}
    assert min(row[4].get(2, 0) for row in rows) == pytest.approx(-3.97 / 20, abs=0.005)


async def test_the_daemon_warns_and_tells_home_assistant_and_prometheus_under_the_packs_new_name(
    short_dir, house, bmsd
):
    remember(house, short_dir / "state")
    config = Config.model_validate({"packs": {"shed": house.settings}})
    async with running(short_dir, config=config) as service:
        await eventually(lambda: service.control_loop.latest.decisions["shed"].warnings)
        status = json.loads(json.dumps(status_of(service.control_loop, {}, 1e9)))
    pack = status["packs"]["shed"]
    assert (pack["health"], pack["charge_allowed"], pack["discharge_allowed"]) == ("warning", True, True)
    assert found(pack["cell_health"]) == FAILING
    assert {(each["name"], each["subject"]) for each in pack["warnings"]} == {(n, f"cell {c}") for n, c in FAILING}
    assert pack["cells"][4]["capacity_loss_pct"] == pytest.approx(15, abs=3.5)
    assert "cell 5 holds" in bmsd("events", "--state-dir", short_dir / "state")[1]
    assert states("pi", status)["bmsd/pi/packs/shed/state"]["failing_cells"] == [2, 5, 7]
    assert b'bmsd_cell_finding{cell="2",name="self_discharge",pack="shed"} 1.0' in metrics_text(status)
