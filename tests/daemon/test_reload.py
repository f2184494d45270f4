"""An edited config takes effect in the running daemon, or is refused whole."""

import asyncio
import contextlib
import json
import signal
import threading
from pathlib import Path

import pytest

from bmsd.client import ask
from bmsd.config.load import load_config
from bmsd.config.pack import Pack
from bmsd.errors import UnreachableError, UserError
from bmsd.paths import DEFAULT_DBC
from tests.support import PACK_TOML, bmsd_process, running, wait_for

BOTH = {"charge", "discharge"}
INVERTER = '[inverter]\ndialect = "pylontech"\nchannel = "can0"'


@contextlib.asynccontextmanager
async def daemon(folder, *lines, head=PACK_TOML):
    """`edit` writes other lines in place of these, and reloads."""
    path = folder / "bmsd.toml"

    def write(lines, head):
        path.write_text(head + "\n".join(lines))

    def edit(*lines, head=head):
        write(lines, head)
        return service.reload()

    write(lines, head)
    async with running(folder, config=load_config(path), path=path) as service:
        service.edit, service.events = edit, []
        service.control_loop.observers.append(lambda cycle: service.events.extend(cycle.decisions["main"].events))
        await asyncio.sleep(2)
        yield service


async def reloaded(service, *lines, then_s=1):
    assert "error" not in await service.edit(*lines)
    await asyncio.sleep(then_s)
    return pack_of(service)


def pack_of(service):
    return service.status()["packs"]["main"]


def faults(service):
    return [fault["name"] for fault in pack_of(service)["faults"]]


async def test_a_new_limit_is_in_force_and_stored_and_no_relay_opens(short_dir, bmsd):
    async with daemon(short_dir) as service:
        pack = await reloaded(service, "limits.cell_max_v = 4.1", "sim.seed = 2", then_s=10)
        assert pack["limits"]["cell_max_v"] == 4.1
        assert [event.kind for event in service.events if event.kind != "close"] == []
        service.set(cell_reads_v={1: 4.15})
        await asyncio.sleep(0.5)
        assert faults(service) == ["cell_over_voltage"]
        await reloaded(service, then_s=6)
        assert faults(service) == []
    assert "packs.main.limits.cell_max_v = 4.1" in bmsd("events", "--state-dir", short_dir / "state")[1]


async def test_a_new_delay_and_a_new_surge_are_in_force(short_dir):
    async with daemon(short_dir) as service:
        await reloaded(service, "delays.temperature_s = 4", "limits = { discharge_surge_a = 10, surge_s = 20 }")
        service.set(load_a=6, sensor_reads_c={1: 50})
        await asyncio.sleep(3.5)
        assert faults(service) == []
        await asyncio.sleep(1)
        assert faults(service) == ["charge_over_temperature"]


async def test_the_inverter_is_told_the_new_limits(short_dir):
    async with daemon(short_dir, INVERTER) as service:
        await asyncio.sleep(70)
        limits = "limits = { charge_max_a = 1, discharge_max_a = 2, cell_full_v = 4, cell_empty_v = 3.3 }"
        await reloaded(service, limits, INVERTER, "sim.house_w = 1", then_s=3)
        assert service.simulator.inverter.limits == pytest.approx((4 * 4, 0.9 * 1, 0.9 * 2), abs=0.11)
        assert service.status()["inverter"]["discharge_limit_v"] == 4 * 3.3


async def test_the_charger_is_told_the_new_current_and_voltage(short_dir):
    async with daemon(short_dir, "charging.current_a = 1") as service:
        await asyncio.sleep(70)
        await reloaded(service, "charging.current_a = 0.5", "limits.cell_full_v = 4")
        assert service.plant.setpoint == pytest.approx((4 * 4, 0.5))


async def test_balancing_starts_and_stops_with_its_settings(short_dir):
    async def is_bleeding(*lines):
        pack = await reloaded(service, "sim.soc_pct = [50, 70]", *lines, then_s=5)
        return any(cell["balancing"] for cell in pack["cells"])

    async with daemon(short_dir, "sim.soc_pct = [50, 70]") as service:
        assert not await is_bleeding()
        assert await is_bleeding("balancing.at_rest = true")
        assert not await is_bleeding("balancing = { at_rest = true, threshold_mv = 500 }")
        assert await is_bleeding("balancing = { at_rest = true, strategy = 'highest' }")
        assert not await is_bleeding("balancing = { at_rest = true, strategy = 'off' }")
        assert not any(service.plant.bleed_pct)


async def test_precharge_takes_its_new_share_and_tries(short_dir):
    # Through 20 ohms, 16 mF reach 96 % in a second.
    wiring = ["sensors.load_voltage = true", "relays.precharge_s = 1", "sim.load_capacitance_f = 0.016"]
    async with daemon(short_dir, *wiring, "relays.precharge_pct = 99", "relays.precharge_tries = 10") as service:
        assert faults(service) == ["precharge_failed"]
        await reloaded(service, *wiring, "relays.precharge_pct = 80", then_s=35)
        assert service.plant.outputs == BOTH
    async with daemon(short_dir, *wiring, "sim.load_shorted = true", "relays.precharge_tries = 10") as service:
        pack = await reloaded(service, *wiring, "relays.precharge_tries = 2", then_s=35)
        assert [fault["latched"] for fault in pack["faults"]] == [True]


async def test_a_failed_probe_can_be_excused_and_a_hot_one_given_a_role(short_dir):
    async with daemon(short_dir) as service:
        service.set(sensor_reads_c={1: "nothing", 2: 62})
        await asyncio.sleep(2)
        assert {"missing_reading", "over_temperature"} <= set(faults(service))
        fuse = "sensors.probes = [{{ temperature = 2, role = 'fuse', max_temperature_c = {} }}]"
        await reloaded(service, "sensors.temperatures_may_fail = 1", fuse.format(90), then_s=7)
        assert (faults(service), BOTH - service.plant.outputs) == ([], set())
        await reloaded(service, "sensors.temperatures_may_fail = 1", fuse.format(55), then_s=2)
        assert faults(service) == ["part_over_temperature"]


async def test_the_cap_on_a_sensors_offset_moves_both_ways(short_dir):
    async with daemon(short_dir, "sim.current_offset_a = 0.3") as service:
        service.manual({"order": "hold-charge"})
        service.manual({"order": "hold-discharge"})
        await asyncio.sleep(7)
        assert faults(service) == ["current_while_open"]
        pack = await reloaded(service, "sensors.current_offset_max_a = 0.5", then_s=2)
        assert (pack["current_a"], service.reset({})["kept"]) == (pytest.approx(0, abs=0.02), [])
        pack = await reloaded(service, "sensors.current_offset_max_a = 0.1")
        assert pack["current_a"] == pytest.approx(0.3, abs=0.02)


async def test_a_capacitors_charge_is_measured_between_its_new_limits(short_dir):
    head = '[packs.main]\nchemistry = "supercap"\ncells = 1\ncapacity_ah = 1\nsim.soc_pct = [70]\n'
    async with daemon(short_dir, head=head) as service:
        cell_v = pack_of(service)["voltage_v"]
        limits = f"limits = {{ cell_empty_v = {cell_v - 0.1:.3f}, cell_full_v = {cell_v + 0.3:.3f} }}"
        assert (await reloaded(service, limits, then_s=3))["soc_pct"] == pytest.approx(25, abs=2)


async def test_latches_faults_and_orders_outlive_a_reload(short_dir):
    async with daemon(short_dir) as service:
        service.manual({"order": "hold-charge"})
        service.set(cell_reads_v={1: 1.5}, sensor_reads_c={1: 50})
        await asyncio.sleep(7)
        service.set(cell_reads_v={}, sensor_reads_c={1: 44})  # inside the limit, but short of its release
        pack = await reloaded(service, "limits.charge_max_a = 2", then_s=30)
        assert faults(service) == ["charge_over_temperature", "cell_too_deep"]
        assert [order["name"] for order in pack["orders"]] == ["hold-charge"]


async def test_a_reload_keeps_the_period_in_force(short_dir):
    async with daemon(short_dir) as service:
        link, loop = service.control_loop.link, asyncio.get_running_loop()
        receive, link.on_frame = link.on_frame, lambda *frame: loop.call_later(0.15, receive, *frame)
        await asyncio.sleep(15)
        grown_s = service.status()["cycle"]["period_s"]
        await reloaded(service, "limits.cell_max_v = 4.1")
        assert service.status()["cycle"]["period_s"] == grown_s > 0.15


ACTIVE = "balancing.strategy = 'active'\ntransfer = { selector = [[0, 0], [0, 1], [1, 0], [1, 1]], current_a = 1 }"
CHARGING = "charging.current_a = 1"


@pytest.mark.parametrize(
    ("before", "after", "why"),
    [
        ("", "[packs.", "not valid TOML"),
        pytest.param("", "#" * 100_000, "more than 100,000 bytes", id="too large"),
        ("", "limits.cell_min_v = 0.1", "cells do not survive this"),
        ("", "sensors.flip_current = true", "packs.main.sensors.flip_current needs a restart"),
        ("", "relays.precharge_s = 3", "packs.main.relays.precharge_s needs a restart"),
        ("", "calibration = [{ cell = 1, offset_mv = 5 }]", "packs.main.calibration needs a restart"),
        ("", "[poll]\nperiod_ms = 200", "poll.period_ms needs a restart"),
        ("", INVERTER, "inverter needs a restart"),
        ("", ACTIVE, "packs.main.transfer needs a restart"),
        (ACTIVE, "", "packs.main.transfer needs a restart"),
        (CHARGING, "", "packs.main.charging needs a restart"),
        (CHARGING, f"{CHARGING}\ncharging.node = 2", "packs.main.charging.node needs a restart"),
    ],
)
async def test_a_refusal_changes_nothing_and_says_why_until_it_is_mended(
    short_dir, bmsd, log_lines, before, after, why
):
    async with daemon(short_dir, "limits.cell_max_v = 4.1", before) as service:
        assert why in (await service.edit(after))["error"]
        await asyncio.sleep(10)
        assert why in service.status()["warnings"][0]["text"]
        assert (pack_of(service)["limits"]["cell_max_v"], service.plant.outputs) == (4.1, BOTH)
        assert "nothing has changed" in (await service.edit("limits.cell_max_v = 4.1", before))["text"]
        await asyncio.sleep(1)
        assert service.status()["warnings"] == []
    assert any(why in json.loads(line)["text"] for line in log_lines)
    assert why in bmsd("events", "--state-dir", short_dir / "state")[1]


@pytest.mark.parametrize("line", ["", "limits.cell_min_v = 0.1"], ids=["unchanged", "refused"])
async def test_repeated_reloads_are_counted_and_not_stored(short_dir, bmsd, line):
    async with daemon(short_dir) as service:
        for _ in range(21):
            await service.edit(line)
        await service.edit("limits.cell_max_v = 4.1")
        for _ in range(4):
            await service.reload()
    events = json.loads(bmsd("events", "--json", "--state-dir", short_dir / "state")[1])["events"]
    _, repeats, change, _, last_repeats = [event["text"] for event in events if event["name"] == "reload"]
    assert (repeats[-4:], change[-5:], last_repeats[-3:]) == (": 20", "= 4.1", ": 3")


async def test_no_part_of_a_controller_keeps_the_old_config(short_dir):
    async with daemon(short_dir, CHARGING) as service:
        controller = service.control_loop.controllers["main"]
        await reloaded(service, CHARGING, "limits.cell_max_v = 4.1")
        waiting, seen, holders = [controller], set(), []
        while waiting:
            part = waiting.pop()
            for value in vars(part).values():
                if isinstance(value, Pack) and value.limits.cell_max_v != 4.1:
                    holders.append(type(part).__name__)
                elif type(value).__module__.startswith("bmsd.core") and hasattr(value, "__dict__"):
                    waiting += [] if id(value) in seen else [value]
                    seen.add(id(value))
        assert id(controller.estimator.tracker) in seen
        assert holders == []


async def test_a_rename_or_a_missing_file_is_refused(short_dir):
    async with daemon(short_dir) as service:
        assert "no longer main" in (await service.edit(head=PACK_TOML.replace("main", "house")))["error"]
        (short_dir / "bmsd.toml").unlink()
        assert "cannot be read" in (await service.reload())["error"]


async def test_a_limit_that_the_nodes_could_not_report_is_refused(short_dir):
    narrow = DEFAULT_DBC.read_text().replace("(0.01,0) [-83886.07|83886.07]", "(0.000001,0) [-8.388607|8.388607]")
    (short_dir / "narrow.dbc").write_text(narrow)
    bus = '[can]\ndbc = "narrow.dbc"'
    async with daemon(short_dir, bus) as service:
        assert "PackReply.Current spans" in (await service.edit("limits.discharge_max_a = 20", bus))["error"]
        assert service.control_loop.controllers["main"].pack.limits.discharge_max_a == 5


async def test_a_file_that_does_not_answer_holds_up_no_cycle_and_later_requests_share_one_reading(
    short_dir, monkeypatch
):
    has_read, answers = threading.Event(), threading.Event()

    def load_from_a_hung_disk(path):
        config = load_config(path)
        has_read.set()
        answers.wait()
        return config

    async with daemon(short_dir) as service:
        monkeypatch.setattr("bmsd.daemon.reload.load_config", load_from_a_hung_disk)
        path = short_dir / "bmsd.toml"
        path.write_text(PACK_TOML + "limits.cell_max_v = 4.1")
        first = service.reload()
        await asyncio.sleep(20)
        later = {service.reload() for _ in range(100)}
        assert (first.done(), len(later), service.control_loop.missed_cycles, service.plant.outputs) == (
            False,
            1,
            0,
            BOTH,
        )
        wait_for(has_read.is_set)
        path.write_text(PACK_TOML + "limits.cell_max_v = 4.2")
        answers.set()
        assert "= 4.1" in (await first)["text"]
        assert "= 4.2" in (await later.pop())["text"]


@pytest.mark.real_time
async def test_the_demo_says_that_it_cannot_reload(short_dir):
    async with running(short_dir):
        with pytest.raises(UserError, match="only `bmsd run`"):
            await asyncio.to_thread(ask, short_dir / "sock", "reload")


def test_sighup_and_the_command_both_reload(short_dir, bmsd):
    path, socket = short_dir / "bmsd.toml", short_dir / "sock"

    def write(line):
        path.write_text(f'{PACK_TOML}{line}\n[can]\ninterface = "virtual"')

    def limit_v():
        with contextlib.suppress(UnreachableError):
            return ask(socket, "status")["packs"]["main"]["limits"]["cell_max_v"]

    write("")
    with bmsd_process("run", "--config", path, "--socket", socket, "--state-dir", short_dir) as process:
        wait_for(limit_v)
        write("limits.cell_max_v = 4.1")
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: limit_v() == 4.1)
        write("limits.cell_max_v = 4.2")
        status, out, _ = bmsd("reload", "--socket", socket)
        assert (status, out) == (0, f"reloaded {path}: packs.main.limits.cell_max_v = 4.2\n")
        write("limits.cell_mxa_v = 4.2")
        status, _, err = bmsd("reload", "--socket", socket)
        assert (status, "did you mean cell_max_v?" in err) == (1, True)
        process.terminate()
        assert process.wait() == 0


def test_sighup_is_not_fatal_while_the_daemon_starts_runs_or_stops(short_dir):
    path, socket = short_dir / "bmsd.toml", short_dir / "sock"
    path.write_text(f'{PACK_TOML}[can]\ninterface = "virtual"')

    def is_importing_its_libraries():
        return "pydantic" in Path(f"/proc/{process.pid}/maps").read_text()

    def signalled():
        process.send_signal(signal.SIGHUP)
        return process.poll() is not None

    with bmsd_process("run", "--config", path, "--socket", socket, "--state-dir", short_dir) as process:
        wait_for(is_importing_its_libraries)
        wait_for(lambda: signalled() or socket.exists())
        process.terminate()
        wait_for(signalled)
        assert process.returncode == 0
