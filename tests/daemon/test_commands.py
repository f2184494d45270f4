"""The service lock-out, and orders from the network."""

import asyncio

import pytest

from bmsd.cli.view import status_text
from bmsd.config.root import Config
from bmsd.errors import UserError
from tests.support import PACK, running, settled

GENERATOR = {"signal": "soc_pct", "on_below": 99, "off_above": 100, "runs_in_faults": True, "node_spare": True}
BUSY = {
    "poll": {"period_ms": 500},
    "outputs": {"generator": GENERATOR},
    "charging": {"current_a": 1},
    "relays": {"precharge_s": 1},
    "sensors": {"relay_feedback": True},
    "sim": {"soc_pct": [50, 70, 50, 50], "ambient_c": 41},
}


def pack_of(daemon, name="main"):
    return daemon.status()["packs"][name]


async def assert_all_stays_off(daemon):
    for _ in range(20):
        await asyncio.sleep(0.5)
        plant = daemon.plant
        assert (plant.outputs, any(plant.bleed_a), plant.setpoint[1]) == (set(), False, 0)
    assert pack_of(daemon)["locked_out"]


async def test_a_lock_out_stops_everything_and_outlasts_a_reset_a_restart_and_a_damaged_database(short_dir):
    async with running(short_dir, **BUSY) as daemon:
        await asyncio.sleep(10)
        assert daemon.plant.outputs == {"charge", "discharge", "fan", "spare"}
        assert any(daemon.plant.bleed_a)
        reply = await daemon.manual({"order": "lock-out"})
        assert "seen to be open" in reply["text"]
        assert "does not replace pulling the service disconnect" in reply["text"]
        assert (short_dir / "state" / "bmsd.latched").exists()
        daemon.manual({"order": "auto"})
        assert [kept["name"] for kept in daemon.reset({})["kept"]] == ["locked_out"]
        await assert_all_stays_off(daemon)
        assert "until bmsd manual unlock" in status_text(daemon.status())
    (short_dir / "state" / "bmsd.sqlite3").write_bytes(b"rubbish" * 1000)
    async with running(short_dir, **BUSY) as daemon:
        await assert_all_stays_off(daemon)
        daemon.reset({})
        await assert_all_stays_off(daemon)
        assert daemon.manual({"order": "unlock"})["text"] == "main: unlocked"
        await asyncio.sleep(5)
        assert {"charge", "discharge"} <= daemon.plant.outputs
        settled(daemon.store)
    async with running(short_dir, **BUSY) as daemon:
        assert not pack_of(daemon)["locked_out"]


@pytest.mark.parametrize(
    ("has_feedback", "trouble"),
    [
        (True, {"welded": ["charge"]}),
        (True, {"welded": ["precharge"]}),
        (False, {"welded": ["discharge"], "load_a": 2}),
    ],
)
async def test_a_lock_out_says_when_the_pack_may_still_be_live(short_dir, has_feedback, trouble):
    async with running(short_dir, sensors={"relay_feedback": has_feedback}, relays={"precharge_s": 0.2}) as daemon:
        await asyncio.sleep(1)
        daemon.set(**trouble)
        assert "STILL LIVE" in (await daemon.manual({"order": "lock-out"}))["text"]


async def test_a_pack_with_no_relay_is_sent_zero_limits_and_is_said_to_be_live(short_dir):
    pack = PACK | {"chemistry": "lfp", "capacity_ah": 100, "devices": [{"driver": "jk"}]}
    config = Config.model_validate({"packs": {"main": pack}, "inverter": {"dialect": "pylontech", "channel": "can0"}})
    async with running(short_dir, config=config) as daemon:
        await asyncio.sleep(8)
        assert all(daemon.simulator.inverter.limits)
        assert "STILL LIVE: it has no relay" in (await daemon.manual({"order": "lock-out"}))["text"]
        assert daemon.simulator.inverter.limits[1:] == (0, 0)
        assert "still live" in pack_of(daemon)["summary"]


async def test_a_lock_out_follows_a_pack_out_of_the_config_and_back(short_dir):
    both = {"packs": {"main": PACK, "other": PACK | {"nodes": [{"id": 11, "count": 4}], "pack_node": 2}}}
    async with running(short_dir, config=Config.model_validate(both)) as daemon:
        await daemon.manual({"order": "lock-out", "pack": "other"})
    async with running(short_dir) as daemon:
        assert daemon.reset({}) == {"reset": [], "kept": []}
        assert "bmsd manual unlock" in daemon.status()["warnings"][0]["text"]
    async with running(short_dir, config=Config.model_validate(both)) as daemon:
        assert [pack_of(daemon, name)["locked_out"] for name in both["packs"]] == [False, True]


async def test_a_lock_out_has_no_time_limit(short_dir):
    async with running(short_dir) as daemon:
        with pytest.raises(UserError, match="no time"):
            daemon.manual({"order": "lock-out", "duration_s": 60})


def remote(daemon, order, value):
    return daemon.remote({"pack": "main", "order": order, "value": value})


async def test_remote_control_is_off_by_default(short_dir):
    async with running(short_dir) as daemon:
        with pytest.raises(UserError, match="remote control is off"):
            remote(daemon, "charge-current", 1)


async def test_a_remote_order_only_narrows_and_expires(short_dir, log_lines):
    config = Config.model_validate({"packs": {"main": PACK}, "remote_control": {"lasts_s": 10}})
    async with running(short_dir, config=config) as daemon:
        daemon.manual({"order": "charge-current", "value": 0.5})
        for value_a in (1.2, 1.1, 1):
            remote(daemon, "charge-current", 2)
            remote(daemon, "discharge-current", value_a)
        await asyncio.sleep(9)
        assert (pack_of(daemon)["charge_limit_a"], pack_of(daemon)["discharge_limit_a"]) == (0.5, 1)
        assert sum("remote control" in line for line in log_lines) == 2  # A renewal is no event.
        await asyncio.sleep(2)
        assert (pack_of(daemon)["discharge_limit_a"] > 2, pack_of(daemon)["remote_orders"]) == (True, [])
        for order, value in [("unlock", None), ("hold-charge", True), ("ceiling", 0), ("charge-current", "1"), ([], 1)]:
            with pytest.raises(UserError):
                remote(daemon, order, value)


async def test_several_packs_are_also_one_bank(short_dir):
    small = PACK | {"sim": {"soc_pct": [20], "load_a": 1}}
    large = PACK | {"capacity_ah": 7.5, "nodes": [{"id": 11, "count": 4}], "pack_node": 2, "sim": {"soc_pct": [80]}}
    async with running(short_dir, config=Config.model_validate({"packs": {"a": small, "b": large}})) as daemon:
        await asyncio.sleep(10)
        a, b, bank = pack_of(daemon, "a"), pack_of(daemon, "b"), daemon.status()["bank"]
        assert bank["soc_pct"] == pytest.approx((a["soc_pct"] + 3 * b["soc_pct"]) / 4, abs=0.01)
        assert bank["discharged_wh"] == pytest.approx(4 * 3.45 * 10 / 3600, abs=0.003)
