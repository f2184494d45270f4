"""Another master that commands a car's cell boards."""

import asyncio

import pytest

from bmsd.core.types import BOTH
from tests.devices.rig import Desk, bmw, fake_gpio, live
from tests.logs.test_device_captures import NO_PACK_NODE, config_text
from tests.sim.hardware import ON_GPIO
from tests.support import config_of, eventually, names

PHEV = {"driver": "bmw-phev", "cells": [3]}
OUTLANDER = {"driver": "outlander", "cells": [3], "balance": True}
BLEED_TO_3_V = "3C3#0BB8010403000000"


def replies(count):
    return [bmw(0x100, "", count), bmw(0x120, "190E1A0E1A0E", count), bmw(0x180, "3C3D3E5F", count)]


def poll(count, board=0):
    return bmw(0x080 + board, "C71000004001", count)


@pytest.mark.parametrize("every", [1, 4, 20], ids=["as BMW's", "as SimpBMS", "every 2 s"])
async def test_a_second_master_stops_the_pack_until_it_is_gone(every, monkeypatch):
    relays = fake_gpio(monkeypatch)
    async with live(config_of(cells=3, devices=[PHEV], gpio=ON_GPIO, sensors={"current": "none"}), replies) as rig:
        await eventually(lambda: relays == BOTH)
        rig.says = lambda beat: replies(beat) + [poll(beat // every + 7)] * (beat % every == 0)
        await eventually(lambda: not relays, limit_s=0.2 * every + 0.7)
        await asyncio.sleep(10)
        assert (set(names(rig.decision)), relays) == ({"second_master"}, set())
        rig.says = replies
        await eventually(lambda: relays == BOTH, limit_s=9)


@pytest.mark.parametrize("device", [PHEV, OUTLANDER])
@pytest.mark.parametrize(("copies", "cycles_late", "is_found"), [(1, 0, False), (1, 1, False), (2, 0, True)])
def test_each_of_our_frames_may_come_back_once(device, copies, cycles_late, is_found):
    desk, on_their_way, found = Desk(device, cells=3), [[]] * (1 + cycles_late), []
    for _ in range(60):
        desk.cycle(*on_their_way.pop(0) * copies)
        on_their_way.append(desk.sent)
        found += desk.found("second_master")
    assert bool(found) == is_found


@pytest.mark.parametrize(
    ("device", "frames_at", "is_found"),
    [
        (PHEV, lambda n: [poll(9)] * (n == 5), False),
        (PHEV, lambda n: [poll(n, board=1)], False),
        (OUTLANDER, lambda n: [BLEED_TO_3_V] * (n % 5 == 0), True),
        (OUTLANDER | {"balance": False}, lambda n: [BLEED_TO_3_V], False),
    ],
    ids=["one stray poll", "another pack's board", "a bleed command", "bmsd only listens"],
)
def test_only_repeated_commands_on_an_id_that_we_send_count(device, frames_at, is_found):
    desk = Desk(device, cells=3)
    assert any("second_master" in desk.cycle(*frames_at(n)).findings for n in range(20)) == is_found


def test_the_master_of_a_replayed_capture_is_no_second(bmsd, write):
    log = "".join(f"({n / 10}) can0 {text}\n" for n in range(50) for text in (poll(n), *replies(n)))
    config = config_text(3, 'driver = "bmw-phev"\ncells = [3]') + NO_PACK_NODE
    status, out, _ = bmsd("replay", write("bus.log", log), "--config", write("a.toml", config))
    assert (status, "second_master" in out) == (0, False)
    assert out.splitlines()[-1].startswith("4.9,1,1,")
