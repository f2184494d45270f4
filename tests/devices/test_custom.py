"""A made-up device, added with a DBC and a config alone."""

import asyncio
import struct

import pytest

from bmsd.config.load import load_config
from bmsd.core.types import BOTH
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from tests.devices.rig import Desk, fake_gpio, live
from tests.sim.hardware import MADE_UP, ON_GPIO
from tests.support import PACK_TOML, closed_loop, eventually, names

DBC = """VERSION ""
BS_:
BU_: Acme

BO_ 1792 Cells: 6 Acme
 SG_ Page M : 0|4@1+ (1,0) [0|0] "" Acme
 SG_ Alive : 4|4@1+ (1,0) [0|0] "" Acme
 SG_ Broken m0 : 8|1@1+ (1,0) [0|0] "" Acme
 SG_ V1 m0 : 16|16@1+ (1,0) [0|0] "mV" Acme
 SG_ V2 m0 : 32|16@1+ (1,0) [0|0] "mV" Acme
 SG_ V3 m1 : 16|16@1+ (1,0) [0|0] "mV" Acme
 SG_ V4 m1 : 32|16@1+ (1,0) [0|0] "mV" Acme

BO_ 2566848513 Pack: 6 Acme
 SG_ Heat : 0|16@1- (0.1,0) [0|0] "degC" Acme
 SG_ Flow : 16|16@1- (1,0) [0|0] "mA" Acme
 SG_ Alive : 32|8@1+ (1,0) [0|0] "" Acme

BO_ 1793 Health: 1 Acme
 SG_ Failed : 0|1@1+ (1,0) [0|0] "" Acme

VAL_ 1792 V4 65535 "NoReading" ;
"""
CONFIG = """
gpio = { charge = 17, discharge = 27, heartbeat = 22 }

[[packs.main.devices]]
driver = "dbc"
dbc = "acme.dbc"
cells = ["Cells.V1", "Cells.V2", "V3", "V4"]
temperatures = ["Pack.Heat"]
current = "Pack.Flow"
counters = ["Cells.Alive"]
errors = ["Broken"]
max_age_s = 1
"""
GOOD_MV = [3700, 3701, 3702, 3703]


def acme(count, cell_mv=GOOD_MV, is_broken=False):
    """Both pages have the same count."""
    pages = [struct.pack("<BBHH", count % 16 << 4 | n, is_broken, *cell_mv[2 * n : 2 * n + 2]) for n in (0, 1)]
    return [*(f"700#{page.hex()}" for page in pages), "18FF0001#FA0000000000"]


@pytest.fixture
def config_with(tmp_path):
    def write(old="", new=""):
        (tmp_path / "acme.dbc").write_text(DBC.replace(old, new), encoding="utf-8")
        (tmp_path / "bmsd.toml").write_text(PACK_TOML + CONFIG.replace(old, new))
        return load_config(tmp_path / "bmsd.toml")

    return write


def desk_of(config, is_alive=True):
    device = config.packs["main"].devices[0]
    desk = Desk(device.model_dump(exclude_unset=True))
    return desk.primed(acme(14)[1], acme(15)[1]) if is_alive else desk


@pytest.mark.parametrize(
    ("says", "fault", "left"),
    [
        (lambda beat: acme(beat, [3700, 3701, 4300, 3703]), ("cell_over_voltage", "cell 3"), {"discharge"}),
        (lambda beat: acme(beat, [3700, 3701, 3702, 65535]), ("missing_reading", "cell 4"), set()),
        (lambda beat: acme(beat, is_broken=True), ("missing_reading", "cell 1"), set()),
        (lambda _: acme(0), ("missing_reading", "current"), set()),
        (lambda _: [], ("node_lost", "the acme"), set()),
    ],
    ids=["over-voltage", "no cell", "error flag", "stuck counter", "silence"],
)
async def test_it_runs_a_pack_under_the_real_master_up_to_a_trip(config_with, monkeypatch, says, fault, left):
    relays = fake_gpio(monkeypatch)
    async with live(config_with(), acme, beat_s=0.35) as rig:
        await asyncio.sleep(10)
        assert (rig.decision.cell_v, rig.ever_tripped) == ([3.7, 3.701, 3.702, 3.703], set())
        assert relays == BOTH
        rig.says = says
        await eventually(lambda: names(rig.decision), limit_s=3)
        assert [(each.cause.name, each.cause.subject) for each in rig.decision.faults] == [fault]
        assert (relays, rig.heard) == (left, [])


def test_an_error_on_one_page_ends_the_readings_of_all_until_it_is_seen_gone(config_with):
    desk = desk_of(config_with())
    desk.cycle(*acme(0))
    assert desk.cycle(acme(1, is_broken=True)[0]).cell_v == [None] * 4
    assert desk.cycle(acme(2)[1]).cell_v == [None] * 4
    assert desk.cycle(*acme(3)).cell_v == [3.7, 3.701, 3.702, 3.703]


def test_a_flag_in_a_message_of_its_own_speaks_for_every_reading_and_must_keep_coming(config_with):
    desk = desk_of(config_with('errors = ["Broken"]', 'errors = ["Failed"]'))
    good_v = [3.7, 3.701, 3.702, 3.703]
    assert desk.cycle(*acme(0)).cell_v == [None] * 4
    assert desk.cycle(*acme(1), "701#00").cell_v == good_v
    flagged = desk.cycle(*acme(2), "701#01")
    assert (flagged.cell_v, flagged.temperature_c, flagged.current_a) == ([None] * 4, [None], None)
    assert desk.cycle(*acme(3), "701#00").cell_v == good_v
    desk.cycle(*acme(9), after_s=1)
    assert desk.cycle(*acme(4)).cell_v == [None] * 4


@pytest.mark.parametrize("alive", ["Alive :", "Alive m0 :"], ids=["on every page", "on one page"])
def test_no_page_or_message_is_believed_until_the_counter_moves(config_with, alive):
    desk = desk_of(config_with("Alive : 4|4", f"{alive} 4|4"), is_alive=False)
    for _ in range(3):
        frozen = desk.cycle(*acme(5))
        assert (frozen.cell_v, frozen.temperature_c, frozen.current_a) == ([None] * 4, [None], None)
    moved = desk.cycle(*acme(6))
    assert (moved.cell_v, moved.temperature_c, moved.current_a) == ([3.7, 3.701, 3.702, 3.703], [25], 0)


async def test_a_device_that_is_frozen_from_the_start_never_closes_a_relay(config_with, monkeypatch):
    relays = fake_gpio(monkeypatch)
    async with live(config_with("max_age_s = 1", "max_age_s = 10"), lambda _: acme(5)) as rig:
        for _ in range(300):
            await asyncio.sleep(0.05)
            assert relays == set()
        rig.says = acme
        await eventually(lambda: relays == BOTH, limit_s=2)


def test_a_page_that_stops_ages_alone_and_an_unknown_page_is_ignored(config_with):
    desk = desk_of(config_with())
    desk.cycle(*acme(0))
    desk.cycle(acme(1)[0], after_s=0.6)
    assert desk.cycle(acme(2)[0], "700#370000000000", after_s=0.5).cell_v == [3.7, 3.701, None, None]


@pytest.mark.parametrize(
    ("unit", "expected_c"), [("°C", 50), ("", 50), ("deg C", 50), ("°F", 10), ("degF", 10), ("K", -223.15)]
)
def test_units_of_temperature(config_with, unit, expected_c):
    assert desk_of(config_with("degC", unit)).cycle("18FF0001#F40100000000").temperature_c == [expected_c]


@pytest.mark.parametrize(("raw", "expected_a"), [("0000C03F", 1.5), ("0000C07F", None), ("0000807F", None)])
def test_a_float_signal_that_is_no_number_is_no_reading(config_with, tmp_path, raw, expected_a):
    config = config_with()
    flow = DBC.replace('16|16@1- (1,0) [0|0] "mA"', '16|32@1- (1,0) [0|0] "A"').replace(
        "SG_ Alive : 32|8", "SG_ No : 48|8"
    )
    (tmp_path / "acme.dbc").write_text(flow.replace("Pack: 6", "Pack: 8") + "SIG_VALTYPE_ 2566848513 Flow : 1;\n")
    assert desk_of(config).cycle(f"18FF0001#FA00{raw}0000").current_a == expected_a


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"acme.dbc"', '"absent.dbc"', "cannot be read"),
        ('"acme.dbc"', '"."', "Is a directory"),
        ('"acme.dbc"', '"a\\u0000"', "holds a zero byte"),
        ("BS_:", "\n" * 2_000_000, "larger than 2,000,000 bytes"),
        ("BO_ 1792", "BO_ what", "not a usable DBC"),
        ("BO_ 1792", "BO_ 99999", "not a usable DBC"),
        ("(0.1,0)", "(0,0)", "not a usable DBC"),
        ("(0.1,0)", "(1e999,0)", "not a usable DBC"),
        ("Heat : 0|16", "Heat : 0|0", "not a usable DBC"),
        ("Heat : 0|16", "Heat : 60|16", "not a usable DBC"),
        ('"Pack.Heat"', '"Pack.Heats"', "did you mean Pack.Heat"),
        ('"Cells.Alive"', '"Alive"', 'several messages have a signal Alive; write "Cells.Alive"'),
        ('"V3"', '"V1"', "V1 is named for two readings"),
        ('"Cells.Alive"', '"Cells.Alive", "Page"', "two counters"),
        ('"mV"', '"degC"', "no unit of cells"),
        ('"mV"', '"µV"', "no unit of cells"),
        ('"mA"', '"0.1A"', "no unit of current"),
        ("V1 m0 : 16|16", "V1 m0 : 16|12", "spans 0 to 4.095, so it cannot show the limit of 4.25"),
        ("Heat : 0|16@1-", "Heat : 0|16@1+", "cannot show the limit of -20"),
        ("Flow : 16|16@1-", "Flow : 16|16@1+", "cannot show the limit of -5"),
    ],
    ids=lambda text: text[:30],
)  # fmt: skip
def test_an_odd_dbc_or_a_wrong_name_is_refused_in_words(config_with, old, new, complaint):
    with pytest.raises(UserError) as error:
        BusPlan(config_with(old, new))
    assert complaint in str(error.value)


GUARD_DBC = """VERSION ""
BS_:
BU_: Guard

BO_ 1792 Guard: 3 Guard
 SG_ Insulation : 0|16@1+ (1,0) [0|0] "kOhm" Guard
 SG_ Loop : 16|2@1+ (1,0) [0|0] "" Guard

VAL_ 1792 Loop 0 "Open" 2 "Closed" 3 "NoReading" ;
"""
GUARD_SENSORS = {"isolation": True, "interlock": True}


@pytest.fixture
def guard(tmp_path):
    def desk(old="", new="", closed="Closed"):
        (tmp_path / "guard.dbc").write_text(GUARD_DBC.replace(old, new), encoding="utf-8")
        keys = {"isolation": "Insulation", "interlock": "Loop", "interlock_closed": closed}
        return Desk({"driver": "dbc", "dbc": str(tmp_path / "guard.dbc")} | keys, sensors=GUARD_SENSORS)

    return desk


@pytest.mark.parametrize(
    ("units", "expected_ohm"),
    [
        (["Ohm", "ohms", "OHM", "\N{GREEK CAPITAL LETTER OMEGA}", "\N{OHM SIGN}"], 300),
        (["kOhm", "KOhm", "KOHM", "k ohm", "kΩ", "kilo-ohms"], 300e3),
        (["MOhm", "Mohm", "MΩ", "megohm", "MegaOhms"], 300e6),
    ],
)
def test_units_of_isolation(guard, units, expected_ohm):
    for unit in units:
        assert guard("kOhm", unit).cycle("700#2C0102").isolation_ohm == expected_ohm, unit


@pytest.mark.parametrize("unit", ["", "mOhm", "mohm", "MOHM", "mΩ", "Ohm/V", "10kOhm", "k", "k?"])
def test_isolation_with_no_clear_unit_is_refused(guard, unit):
    with pytest.raises(UserError, match='no unit of isolation; write "Ohm", "kOhm" or "MOhm"'):
        guard("kOhm", unit)


@pytest.mark.parametrize("layout", ["0|16@1+ (1,10)", "0|3@1+ (1,0)"], ids=["from 10 kOhm", "to 7 kOhm"])
def test_isolation_that_cannot_pass_its_limit_is_refused(guard, layout):
    with pytest.raises(UserError, match=r"cannot show the isolation limit being passed, which is \d+ to 8500 ohm"):
        guard("0|16@1+ (1,0)", layout)


@pytest.mark.parametrize(
    ("closed", "expected"),
    [("Closed", [False, False, True, None]), (2, [False, False, True, None]), (0, [True, False, False, None])],
)
def test_only_one_value_of_the_interlock_is_closed(guard, closed, expected):
    desk = guard(closed=closed)
    assert [desk.cycle(f"700#00000{raw}").interlock_closed for raw in range(4)] == expected


@pytest.mark.parametrize("closed", ["Shut", "NoReading", 3, 4, 0.5])
def test_a_closed_value_that_the_signal_never_has_is_refused(guard, closed):
    with pytest.raises(UserError, match='from 0 to 2, or "Open", or "Closed"'):
        guard(closed=closed)


def test_the_closed_value_is_never_guessed(guard):
    with pytest.raises(ValueError, match="that means closed"):
        guard(closed=None)


@pytest.mark.parametrize(
    ("conditions", "fault"), [({"isolation_kohm": 5}, "low_isolation"), ({"interlock_open": True}, "interlock_open")]
)
async def test_a_simulated_monitor_trips_the_pack(conditions, fault):
    device = MADE_UP | {"isolation": "Insulation", "interlock": "Loop", "interlock_closed": "Closed"}
    async with closed_loop(devices=[device], gpio=ON_GPIO, sensors=GUARD_SENSORS) as rig:
        await asyncio.sleep(3)
        assert (rig.decision.allowed, names(rig.decision)) == (BOTH, set())
        rig.set(**conditions)
        await eventually(lambda: names(rig.decision), limit_s=4)
        assert names(rig.decision) == {fault}
