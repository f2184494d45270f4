"""Bought devices together: their config, their IDs, and the master over them."""

import asyncio

import pytest

from bmsd.config.load import load_config
from bmsd.core.controller import Controller
from bmsd.core.types import Cause
from bmsd.daemon.memory import Memory
from bmsd.daemon.reload import _changes
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from bmsd.store.writer import Store
from tests.devices.rig import cab, fake_gpio, live, outlander
from tests.support import PACK_TOML, config_of, eventually, names

GPIO = "gpio = { charge = 17, discharge = 27, heartbeat = 22 }\n"
LINES = {"charge": 17, "discharge": 27, "heartbeat": 22}
CHARGING = "charging = { current_a = 1 }\n"
BMW, OUTLANDER = 'driver = "bmw-phev", cells = [4]', 'driver = "outlander", cells = [4]'
IVT, CAB, JK, ELCON = (f'driver = "{name}"' for name in ("ivt-s", "lem-cab", "jk", "elcon"))
SECOND_BUS = '[buses.b]\nchannel = "can1"\n'
BOARD = {"driver": "outlander", "cells": [4]}
ELCON_WELL, ELCON_STOP = "18FF50E5#0000000000000000", "1806E5F4#0000000001000000"


def pack(*devices, more="", name="main"):
    return PACK_TOML.replace("main", name) + f"devices = [{', '.join(f'{{ {each} }}' for each in devices)}]\n{more}"


@pytest.fixture
def plan_of(tmp_path):
    def plan(text):
        (tmp_path / "bmsd.toml").write_text(text)
        return BusPlan(load_config(tmp_path / "bmsd.toml"))

    return plan


REFUSED = {
    "0x101": pack(BMW + ", boards = [1]"),  # the pack node's
    "0x411": pack(IVT, more="nodes = [{ id = 17, count = 4 }]"),  # the shunt's commands
    "0x1806e5f4": pack(JK, ELCON, more=CHARGING),
    "0x3c2": pack(CAB, CAB),
    "0x3c3": pack(OUTLANDER + ", balance = true") + pack(OUTLANDER + ", boards = [2]", name="b", more="pack_node = 2"),
    "0x2f4": pack(JK) + pack(JK, name="b"),
    "the inverter and the lem-cab": pack(CAB + ", id = 0x351") + '[inverter]\ndialect = "pylontech"\nchannel = "can0"',
    "use one of bmw-phev": pack('driver = "nonesuch"'),
    "did you mean byte_order": pack(IVT + ', byteorder = "big"'),
    "write this as a table": PACK_TOML + 'devices = ["jk"]',
    "addresses from 1 to 15": pack(OUTLANDER + ", boards = [0]"),
    "each at most once": pack('driver = "bmw-i3", boards = [1, 1], cells = [2, 2]'),
    "a count from 1 to 12": pack('driver = "bmw-i3", cells = [13]'),
    "sensors from 1 to 3": pack(BMW + ", temperatures = [4]"),
    "measure 16 cells": pack('driver = "bmw-phev"'),
    "at least one device a temperature": pack(BMW + ", temperatures = []"),
    "every precharge would look finished": pack(IVT + ", load_voltage_input = 1"),
    "no such reading": pack(CAB + ", max_age_s = { cells = 1 }"),
    "max_age_s": pack(ELCON + ", max_age_s = 0.5", more=CHARGING),
    "needs set points": pack(ELCON),
    "one charger": pack(ELCON, ELCON + ", address = 0xE7", more=CHARGING),
    "no device of this pack measures": pack(OUTLANDER, more='sensors = { current = "device" }'),
    "may do without relays": pack(OUTLANDER, more='relays = { wiring = "none" }'),
    "remove them": pack(JK, more=GPIO + 'relays = { wiring = "none" }'),
    "spread one sample": pack(JK, more="sensors = { trimmed_mean = true }"),
    "add a [buses.b] table": pack(CAB + ', bus = "b"'),
    "no device is on this bus": pack(CAB, more=SECOND_BUS),
    "the channel of [can]": pack(CAB + ', bus = "b"', more="[buses.b]"),
    "say which signal": pack('driver = "dbc", dbc = "a.dbc"'),
    "cannot show the limit of -20": pack(OUTLANDER + ", temperature_offset_c = 10"),
}


@pytest.mark.parametrize("complaint", REFUSED)
def test_a_collision_or_a_wrong_key_is_refused_in_words(plan_of, complaint):
    with pytest.raises(UserError) as error:
        plan_of(REFUSED[complaint])
    assert complaint in str(error.value)


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        (pack(BMW + ', boards = [1], bus = "b"', more=SECOND_BUS), {None: 1, "b": 1}),
        (pack(BMW, IVT, more=GPIO), {None: 2}),
        (pack(JK + ', bus = "b"', more=SECOND_BUS), {"b": 1}),
        (pack(JK) + pack(JK + ", address = 1", name="b"), {None: 2}),
        (pack(OUTLANDER) + pack(OUTLANDER + ", boards = [2]", name="b", more="pack_node = 2"), {None: 3}),
    ],
)
def test_devices_that_can_live_together_get_a_driver_each(plan_of, text, counts):
    assert {name: len(drivers) for name, drivers in plan_of(text).buses.items()} == counts


def test_a_jk_leaves_a_pack_without_relays_only_if_none_are_named(plan_of):
    fitted = [plan_of(pack(JK, more=more)).config.packs["main"].relays.fitted for more in ("", GPIO)]
    assert fitted == [(), ("charge", "discharge")]


async def test_one_contactor_with_an_elcon(monkeypatch):
    relays, devices = fake_gpio(monkeypatch), [BOARD, {"driver": "lem-cab"}, {"driver": "elcon"}]
    config = config_of(
        devices=devices, relays={"wiring": "main"}, gpio={"main": 17, "heartbeat": 22}, charging={"current_a": 1}
    )
    async with live(config, lambda _: [*outlander([3700] * 4), cab(0), ELCON_WELL]) as rig:
        await asyncio.sleep(5)
        assert (relays, rig.heard[0], rig.heard[-1][17:19]) == ({"main"}, ELCON_STOP, "00")

        rig.says = lambda _: [*outlander([3700] * 4), cab(0)]
        await asyncio.sleep(6)
        assert [cause.name for cause in rig.decision.warnings] == ["accessory_lost"]
        assert (relays, rig.ever_tripped, rig.heard[-1]) == ({"main"}, set(), ELCON_STOP)

        rig.says = lambda _: [*outlander([3700] * 4), cab(0), ELCON_WELL]
        await eventually(lambda: rig.heard[-1] != ELCON_STOP, limit_s=5)
        rig.says = lambda _: [*outlander([2900, 3700, 3700, 3700]), cab(-1000 * bool(relays)), ELCON_WELL]
        await eventually(lambda: not relays, limit_s=5)
        await asyncio.sleep(0.01)  # for the wire, and well short of a cycle
        assert (names(rig.decision), rig.heard[-1]) == ({"cell_under_voltage"}, ELCON_STOP)


@pytest.mark.parametrize("may_bleed", [False, True])
async def test_the_master_balances_boards_only_if_asked_and_leaves_them_off(monkeypatch, may_bleed):
    fake_gpio(monkeypatch)
    devices = [BOARD | {"balance": may_bleed}, {"driver": "lem-cab"}]
    config = config_of(devices=devices, gpio=LINES)
    async with live(config, lambda _: [*outlander([4100, 4000, 4000, 4000]), cab(0)]) as rig:
        await asyncio.sleep(1)
        rig.control_loop.controllers["main"].orders.give("balance", None, 600)
        await asyncio.sleep(20)
        assert (rig.ever_tripped, list(rig.decision.balancing)) == (set(), [1] * may_bleed)
        assert ("3C3#0FA0010403000000" in rig.heard) == may_bleed

        raised = config_of(devices=devices, gpio=LINES, limits={"cell_empty_v": 4.05})
        rig.control_loop.reload(raised)
        await asyncio.sleep(10)
        assert ("3C3#0FD2010403000000" in rig.heard) == may_bleed
    assert rig.heard[-1:] == ["3C3#109A000403000000"] * may_bleed


async def test_a_reload_to_a_limit_that_a_device_cannot_show_changes_nothing(monkeypatch):
    fake_gpio(monkeypatch)
    site = {"devices": [BOARD | {"temperature_offset_c": 22}], "gpio": LINES}
    site["sensors"] = {"current": "none"}
    async with live(config_of(**site), lambda _: []) as rig:
        with pytest.raises(UserError, match="cannot show the limit of -25"):
            rig.control_loop.reload(config_of(**site, limits={"min_temperature_c": -25}))
        assert rig.control_loop.controllers["main"].pack.limits.min_temperature_c == -20


def test_a_change_to_a_devices_own_key_needs_a_restart():
    old, new = (config_of(devices=[BOARD | {"balance": each}]).model_dump(mode="json") for each in (False, True))
    assert [(change.name, change.is_live) for change in _changes(old, new)] == [("packs.main.devices", False)]


async def test_a_latch_follows_its_boards_when_two_packs_swap_names(tmp_path):
    def start(**boards):
        configs = {name: config_of(devices=[BOARD | {"boards": [board]}]) for name, board in boards.items()}
        controllers = {name: Controller(config.packs["main"], config.poll) for name, config in configs.items()}
        store = Store(tmp_path)
        return controllers, store, Memory(controllers, store, asyncio.get_running_loop().time)

    controllers, store, memory = start(a=1, b=2)
    controllers["a"].protection.restore([Cause("cell_too_deep", "cell 1", 1.5, 2.0, "too deep")])
    memory.save()
    store.close()
    controllers, store, _ = start(a=2, b=1)
    store.close()
    assert {name: len(each.protection.latches) for name, each in controllers.items()} == {"a": 0, "b": 1}
