"""The pack node's negative contactor, spare output, key and plug, and what is older than they are."""

import asyncio

import pytest

from bmsd.devices.driver import gather_readings
from bmsd.devices.nodes.driver import NodeDriver
from bmsd.devices.nodes.protocol import Codec
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from bmsd.paths import DEFAULT_DBC
from tests.release.surface import RELEASE
from tests.support import ALL_SENSORS, closed_loop, config_of

RELEASED_DBC = {"dbc": str(RELEASE / "dbc/bms.dbc")}
NEGATIVE = {"relays": {"wiring": "main", "precharge_s": 1, "negative": True}}
ON_GPIO = NEGATIVE | {"gpio": {"negative": 5, "heartbeat": 6}}
VEHICLE = NEGATIVE | {"vehicle": {}}

# The frames of pack node 1 with sequence 0, as firmware/PROTOCOL.md lays them out.
COMMAND_ID, POLL_ID, LINES_ID, LINES_PAGE = 0x011, 0x101, 0x1A1, 2
IDENTITY = 0x131, bytes.fromhex("0001000001000000")
STATUS = 0x111, bytes.fromhex("80000000C0FF")
RESTARTED = 0x111, bytes.fromhex("40000000C0FF")
ALL_OFF = LINES_ID, bytes(2)


def cycle(driver, *replies):
    """Every poll is sent, and those with no reply time out."""
    driver.write_polls(0, {})
    for request in driver.nodes[-1].all_requests:
        request.asks = 1
    for reply in replies:
        driver.hear(*reply, 0.0)
    for request in driver.nodes[-1].requests:
        request.timed_out = request.values is None
    return gather_readings(driver.config, [driver], 0.0)["main"]


def about_the_pack_node(readings):
    named = {(name, str(subject)) for name, subjects in readings.findings.items() for subject in subjects}
    return {(name, subject) for name, subject in named if "pack node" in subject}


@pytest.mark.parametrize(
    ("pack", "outputs", "expected"),
    [(NEGATIVE, {"negative", "main"}, "0A44"), (ON_GPIO, {"negative"}, "0A00"), ({}, {"spare", "fan"}, "0A90")],
    ids=["negative", "a negative on GPIO leaves the node free to arm", "spare"],
)
def test_the_new_outputs_take_the_top_two_bits(pack, outputs, expected):
    assert NodeDriver(config_of(**pack)).command("main", frozenset(outputs)) == [(COMMAND_ID, bytes.fromhex(expected))]


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        (0b00_00_01_00, (True, False, False)),
        (0b00_01_00_00, (False, True, False)),
        (0b01_00_00_00, (False, False, True)),
        (0b11_11_11_00, (None, None, None)),
        (0b10_10_10_00, (None, None, None)),
    ],
)
def test_the_page_gives_the_negative_contact_the_key_and_the_plug(inputs, expected):
    readings = cycle(NodeDriver(config_of(**VEHICLE)), IDENTITY, STATUS, (LINES_ID, bytes([0, inputs])))
    assert (readings.contacts_closed["negative"], readings.key_on, readings.plugged_in) == expected
    assert about_the_pack_node(readings) == set()


def test_a_node_must_show_that_it_has_the_page_at_the_start_and_after_a_restart():
    driver = NodeDriver(config_of(**VEHICLE))
    too_old = {
        ("node_lost", "the PackLines page of pack node 1"),
        ("firmware_too_old", "the firmware of pack node 1 is too old to serve key, negative, plug"),
    }
    assert about_the_pack_node(cycle(driver, IDENTITY, STATUS)) == too_old
    assert about_the_pack_node(cycle(driver, STATUS, ALL_OFF)) == set()
    lost = cycle(driver, STATUS)
    assert (about_the_pack_node(lost), lost.key_on, lost.plugged_in) == (set(), None, None)
    cycle(driver, RESTARTED)
    assert about_the_pack_node(cycle(driver, IDENTITY, STATUS)) == too_old


def test_a_silent_node_is_lost_and_not_old():
    assert about_the_pack_node(cycle(NodeDriver(config_of(**VEHICLE)), IDENTITY)) == {("node_lost", "pack node 1")}


async def test_a_pack_stays_off_until_its_node_has_the_page():
    async with closed_loop(**NEGATIVE) as rig:
        pages = rig.sim.nodes["pack node 1"]._replies
        lines_page = pages.pop(LINES_PAGE)
        rig.listen()
        await asyncio.sleep(10)
        relay_bits = {data[1] & 0b0100_1111 for _, frame_id, data in rig.frames if frame_id == COMMAND_ID}
        assert relay_bits == {0}
        pages[LINES_PAGE] = lines_page
        await rig.closed()


@pytest.mark.parametrize("pack", [{"sensors": ALL_SENSORS}, ON_GPIO], ids=["every sensor", "negative on GPIO"])
async def test_a_pack_that_needs_no_new_line_has_the_same_frames_as_with_the_released_dbc(pack):
    async def frames(can):
        async with closed_loop(config_of(can=can, **pack)) as rig:
            rig.listen()
            await asyncio.sleep(4.05)
            assert rig.plant.outputs >= set(rig.plant.pack.relays.carrying)
            return [frame[1:] for frame in rig.frames]

    assert await frames({}) == await frames(RELEASED_DBC)


async def test_the_simulated_node_arms_and_leases_the_new_outputs():
    async with closed_loop(**VEHICLE) as rig:
        rig.kill_master()
        rig.set(key_on=True)
        link = rig.listen()

        async def lines_after(*commands, wait_s=0.01):
            for command in commands:
                link.send(COMMAND_ID, bytes.fromhex(command))
            await asyncio.sleep(wait_s)
            link.send(POLL_ID, bytes([0, LINES_PAGE]))
            await asyncio.sleep(0.01)
            return {name for name, value in Codec()["PackLines"].decode(rig.frames[-1][2]).items() if value}

        await asyncio.sleep(0.01)
        idle = {"Restarted", "Key"}
        assert await lines_after("0AC0") == idle | {"SpareApplied"}
        assert await lines_after("0A80", "0A40") == idle | {"NegativeApplied", "NegativeFeedback"}
        assert await lines_after("0AC0", wait_s=1.2) == idle


def test_the_released_dbc_is_refused_where_a_new_line_is_needed():
    message = (
        "too old for a pack node that serves negative; copy .* PackLines, .*Page, the signal RelayCommand.Negative$"
    )
    with pytest.raises(UserError, match=message):
        BusPlan(config_of(can=RELEASED_DBC, **NEGATIVE))


@pytest.mark.parametrize(
    ("ours", "theirs", "line", "missing"),
    [
        ("SG_ Negative :", "SG_ Minus :", "negative", "RelayCommand.Negative"),
        ("SG_ Spare :", "SG_ Extra :", "spare", "RelayCommand.Spare"),
        ('2 "PackLines" ', "", "key", "PackPoll.Page"),
        (" Plug ", " Socket ", "plug", "PackLines has no signal Plug"),
    ],
)
def test_a_dbc_with_only_some_of_the_additions_is_refused(ours, theirs, line, missing, write):
    codec = Codec(write("mine.dbc", DEFAULT_DBC.read_text().replace(ours, theirs)))
    assert codec.lines_page({"main", "interlock"}) is None
    with pytest.raises(UserError, match=missing):
        codec.lines_page({line})
