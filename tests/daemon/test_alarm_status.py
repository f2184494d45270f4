"""What the status says of each active alarm: when it began, how it stands now, what clears it and what to do."""

import asyncio
import contextlib
import shlex

import pytest

from bmsd.alarms import HELP, UNITS, duration_text
from bmsd.cli import main
from bmsd.config.root import Config
from bmsd.core.safety.faults import OTHER_WARNINGS, fault_table
from bmsd.daemon.onsets import STORED
from bmsd.store.writer import Store
from tests.support import config_of, eventually, running

NO_RELAYS = {"devices": [{"driver": "jk"}], "relays": {"wiring": "none"}}


def alarm(service, name, kind="faults", pack="main"):
    return next((each for each in service.status()["packs"][pack][kind] if each["name"] == name), None)


async def raised(service, name, kind="faults", pack="main"):
    await eventually(lambda: alarm(service, name, kind, pack))
    return alarm(service, name, kind, pack)


async def follow(command):
    """Runs a command as the owner would paste it."""
    return await asyncio.to_thread(main, shlex.split(command)[1:])


def test_every_row_of_the_alarm_table_has_its_words_and_its_unit():
    config = config_of()
    table = [*fault_table(config.packs["main"], config.poll), *OTHER_WARNINGS.values()]
    assert HELP.keys() == {rule.name for rule in table}
    assert UNITS.keys() == {rule.source for rule in table if rule.threshold}
    assert [name for name, words in HELP.items() if not (words.when.endswith(".") and words.remedy.endswith("."))] == []


@pytest.mark.parametrize(("seconds", "text"), [(0.2, "1 s"), (5.0000001, "5 s"), (119, "119 s"), (121, "3 min")])
def test_a_wait_is_rounded_up(seconds, text):
    assert duration_text(seconds) == text


async def test_a_fault_gives_its_time_its_value_then_and_now_and_counts_down_to_its_release(short_dir):
    async with running(short_dir) as service:
        await asyncio.sleep(3)
        service.set(cell_reads_v={2: 4.3})
        await raised(service, "cell_over_voltage")
        tripped_unix_s = service.status()["unix_s"]
        service.set(cell_reads_v={2: 4.1, 4: 4.2})
        await asyncio.sleep(8)
        fault = alarm(service, "cell_over_voltage")
        assert fault["since_unix_s"] == pytest.approx(tripped_unix_s, abs=0.1)
        assert (fault["value"], fault["value_now"]) == pytest.approx((4.3, 4.1), abs=0.005)
        assert fault["now"].startswith("Cell 2 now reads 4.1")
        assert "and cell 4 is at 4.2" in fault["now"]
        assert (fault["unit"], fault["effect"], fault["command"]) == ("V", "Charging is not allowed.", None)
        assert fault["clears"] == "It clears by itself 5 s after the reading is below 4.150 V."
        assert fault["clears_in_s"] is None

        service.set(cell_reads_v={})
        await asyncio.sleep(2.1)
        left_s = alarm(service, "cell_over_voltage")["clears_in_s"]
        assert left_s == pytest.approx(3, abs=0.3)
        await asyncio.sleep(left_s - 0.2)
        assert "clears by itself in 1 s" in alarm(service, "cell_over_voltage")["clears"]
        await asyncio.sleep(0.4)
        assert alarm(service, "cell_over_voltage") is None


async def test_a_warning_blocks_nothing_and_names_its_own_level(short_dir):
    async with running(short_dir, sim={"sensor_reads_c": {1: 44}}) as service:
        warning = await raised(service, "charge_over_temperature", "warnings")
    assert warning["effect"] == "This is a warning, and blocks nothing."
    assert warning["clears"] == "It clears by itself 2 s after the reading is below 42.6 °C."
    assert warning["value_now"] == pytest.approx(44, abs=0.2)


async def test_a_latch_keeps_its_date_across_a_restart_and_its_command_ends_it(short_dir):
    name = "-it's $(mine)"
    pack = {"chemistry": "nmc", "cells": 4, "capacity_ah": 2.5, "sensors": {"interlock": True}}
    config = Config.model_validate({"packs": {name: pack}})
    async with running(short_dir, config=config) as service:
        await asyncio.sleep(3)
        service.set(interlock_open=True)
        await raised(service, "interlock_open", pack=name)
        await asyncio.sleep(1)
        latch = alarm(service, "interlock_open", pack=name)
        assert latch["clears"] == "It is latched. A reset can end it only once the cause is gone."
    async with running(short_dir, config=config) as service:
        await asyncio.sleep(100)
        restored = alarm(service, "interlock_open", pack=name)
        assert (restored["since_unix_s"], restored["clears_in_s"]) == (latch["since_unix_s"], None)
        assert "a reset will end it" in restored["clears"]
        assert await follow(restored["command"]) == 0
        await eventually(lambda: alarm(service, "interlock_open", pack=name) is None)


@pytest.mark.parametrize("stored", [None, "yesterday", [["main", "locked_out", 1e99]]])
async def test_a_latch_whose_date_is_lost_is_given_none_and_stays(short_dir, stored):
    async with running(short_dir) as service:
        await service.manual({"order": "lock-out"})
    with contextlib.closing(Store(short_dir / "state")) as store:
        store.remember(*STORED, stored)
    async with running(short_dir) as service:
        lock_out = await raised(service, "locked_out")
        assert lock_out["since_unix_s"] is None
        assert await follow(lock_out["command"]) == 0
        await eventually(lambda: alarm(service, "locked_out") is None)


async def test_the_date_of_a_trip_moves_with_the_clock_when_that_is_set(short_dir):
    loop, set_by_s = asyncio.get_running_loop(), [0]
    async with running(
        short_dir, wall=lambda: 1e9 + loop.time() + set_by_s[0], sim={"cell_reads_v": {2: 4.3}}
    ) as service:
        before_unix_s = (await raised(service, "cell_over_voltage"))["since_unix_s"]
        set_by_s[0] = 86_400
        await asyncio.sleep(1)
        assert alarm(service, "cell_over_voltage")["since_unix_s"] == pytest.approx(before_unix_s + 86_400, abs=0.01)


async def test_a_pack_with_no_relay_is_not_said_to_be_stopped(short_dir):
    async with running(short_dir, **NO_RELAYS, sim={"cell_reads_v": {2: 2.9}}) as service:
        fault = await raised(service, "cell_under_voltage")
    assert fault["effect"].startswith("Discharging is not allowed. This pack has no relay")


async def test_a_current_through_an_open_relay_is_given_as_it_flows_now(short_dir):
    async with running(short_dir, sim={"welded": ["discharge"], "load_a": 2}) as service:
        await asyncio.sleep(3)
        await service.manual({"order": "lock-out"})
        await raised(service, "current_while_open")
        service.set(load_a=1)
        await asyncio.sleep(1)
        fault = alarm(service, "current_while_open")
    assert (fault["value"], fault["value_now"]) == pytest.approx((-2, -1), abs=0.05)


async def test_a_warning_of_the_daemon_has_the_same_fields(short_dir):
    async with running(short_dir) as service:
        service.recorder.warn("reload", "it was refused")
        await asyncio.sleep(30)
        [warning] = service.status()["warnings"]
        assert service.status()["unix_s"] - warning["since_unix_s"] == pytest.approx(30, abs=0.2)
    assert warning["command"] == f"bmsd reload --socket={short_dir / 'sock'}"
    assert warning["clears"] == "It clears when a reload succeeds."
