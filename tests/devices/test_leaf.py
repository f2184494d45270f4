"""The Leaf's driver on a desk. Frames in hex are from dalathegreat/EV-CANlogs, or from Battery-Emulator's tables."""

import struct

import pytest
from pydantic import ValidationError

from bmsd.core.control.permits import Permits
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER
from bmsd.devices.driver import gather_readings
from bmsd.devices.third_party.leaf.frames import with_crc
from bmsd.devices.third_party.registry import third_party_drivers
from tests.devices.rig import frame, text_of
from tests.support import config_of

HEALTHY = {0x1DB: "0000C2680000", 0x1DC: "B4078FFD08C0", 0x55B: "D8800000E700"}  # 388.5 V, 180 and 30 kW, 86.6 %
MARKERS = {"ze0": [], "aze0": ["59E#0000000000000000"], "ze1": ["59E#0000000000000000", "1C2#5A"]}
CELLS_MV = list(range(3900, 3996))
FLOW_CONTROL, ASK_CELLS, ASK_TEMPERATURES = "79B#3000000000000000", "79B#0221020000000000", "79B#0221040000000000"


def answer(group, payload):
    message = bytes([0x61, group]) + payload
    parts = [struct.pack(">H", 0x1000 + len(message)) + message[:6]]
    parts += [bytes([0x20 + n % 16]) + message[at : at + 7] for n, at in enumerate(range(6, len(message), 7), 1)]
    return [text_of(0x7BB, part.ljust(8, b"\xff")) for part in parts]


def cells(cells_mv=CELLS_MV):
    return answer(2, struct.pack(f">{len(cells_mv)}H4x", *cells_mv))


def temperatures(*sensors, length=14):
    return answer(4, b"".join(struct.pack(">HB", *each) for each in sensors).ljust(length, b"\xff"))


class Pack:
    """Each step of 0.1 s has one of each broadcast, and a cycle."""

    def __init__(self, family="ze1", sensors=None, **keys):
        self.config = config_of(cells=96, capacity_ah=66, devices=[{"driver": "leaf"} | keys], sensors=sensors or {})
        [(_, self.driver)] = third_party_drivers(self.config)
        self.says, self.also, self.flags = dict(HEALTHY), MARKERS[family], {}
        self.now_s, self.count, self.sent = 0.0, 0, []

    def hear(self, *frames):
        for frame_id, data in map(frame, frames):
            self.driver.hear(frame_id, data, self.now_s)
            if frame_id in self.driver.requests:
                self.sent += [text_of(*each) for each in self.driver.reply(frame_id, data, self.now_s)]

    def run(self, seconds, *frames, counts=1):
        self.hear(*frames)
        for _ in range(round(10 * seconds)):
            self.now_s, self.count = self.now_s + 0.1, (self.count + counts) % 4
            for frame_id, start in self.says.items():
                last = self.flags.get(frame_id, 0) | self.count
                self.hear(text_of(frame_id, with_crc(bytes.fromhex(start) + bytes([last]))))
            self.hear(*self.also)
            self.readings = gather_readings(self.config, [self.driver], self.now_s)["main"]
            self.sent += [text_of(*each) for each in self.driver.transmissions[1].frames()]
        return self

    def keep_alives(self, ticks):
        return [[text_of(*each) for each in self.driver.transmissions[0].frames()] for _ in range(ticks)]

    @property
    def permits(self):
        return Permits(self.readings.permits)

    @property
    def alarm(self):
        return " ".join(map(str, self.readings.findings.get("device_alarm", ())))


def test_a_captured_status_is_read():
    pack = Pack().run(3)
    pack.says.pop(0x1DB)
    readings = pack.run(0.1, "1DB#0004C262000003B6").readings
    assert (readings.current_a, readings.pack_v, readings.interlock_closed) == (0, 388.5, False)
    assert (readings.device_soc_pct, pack.alarm) == (86.6, "the Leaf pack has its caution lamp on")
    assert pack.permits.holds == {}
    assert (pack.permits.max_charge_a, pack.permits.max_discharge_a) == (30_000 / 388.5, 180_000 / 388.5)


def test_placeholders_are_no_reading_and_permit_nothing():
    pack = Pack()
    pack.says = {0x1DB: "7FE0FFC60000", 0x1DC: "FFFFFFFF1FFF", 0x55B: "FFC00000E700"}
    readings = pack.run(1).readings
    assert {readings.current_a, readings.pack_v, readings.interlock_closed, readings.device_soc_pct} == {None}
    assert (pack.permits.holds.keys(), pack.sent) == (BOTH, [])
    pack.says[0x1DB] = HEALTHY[0x1DB]
    assert pack.run(1).permits.holds.keys() == BOTH


@pytest.mark.parametrize("frame_id", HEALTHY)
def test_a_bad_crc_is_silence(frame_id):
    pack = Pack().run(1)
    start = pack.says.pop(frame_id)
    for count in range(6):
        good = with_crc(bytes.fromhex(start) + bytes([count % 4]))
        pack.run(0.1, text_of(frame_id, good[:7] + bytes([good[7] ^ 0x10])))
    assert pack.permits.holds.keys() == BOTH


def test_a_stuck_counter_is_silence():
    pack = Pack().run(1).run(0.6, counts=0)
    assert (pack.readings.current_a, pack.permits.holds.keys()) == (None, BOTH)


@pytest.mark.parametrize(
    ("requests", "flags", "charge_flags", "zero", "opens"),
    [
        pytest.param(0x01, 0x28, 0, DISCHARGE, NEITHER, id="stop"),
        pytest.param(0x02, 0x28, 0, CHARGE, NEITHER, id="stop charging"),
        pytest.param(0x00, 0x38, 0, CHARGE, NEITHER, id="full"),
        pytest.param(0x00, 0x28, 0x80, DISCHARGE, NEITHER, id="empty"),
        pytest.param(0x05, 0x28, 0, DISCHARGE, BOTH, id="stop, with the lamp"),
        pytest.param(0x06, 0x28, 0, CHARGE, BOTH, id="stop charging, with the lamp"),
        pytest.param(0x08, 0x28, 0, NEITHER, BOTH, id="open"),
        pytest.param(0x10, 0x28, 0, NEITHER, BOTH, id="open, by the other bit"),
        pytest.param(0x00, 0x08, 0, NEITHER, BOTH, id="no relay permission"),
    ],
)
def test_its_requests_act_at_once_and_do_not_latch(requests, flags, charge_flags, zero, opens):
    pack = Pack().run(1)
    pack.says[0x1DB], pack.flags = f"00{requests:02X}C2{0x40 | flags:02X}0000", {0x55B: charge_flags}
    assert (pack.run(0.1).permits.zero_limit, pack.permits.holds.keys()) == (zero, opens)
    pack.says, pack.flags = HEALTHY, {}
    assert bool(pack.run(4).permits.holds) == (requests > 2)
    assert (pack.run(1.1).permits.zero_limit, pack.permits.holds, pack.alarm) == (NEITHER, {}, "")


def test_the_relay_permission_can_be_ignored():
    pack = Pack(relay_permission=False)
    pack.says[0x1DB] = "0000C2480000"
    assert pack.run(1).permits.holds == {}


def test_trouble_codes_that_take_turns_are_one_alarm():
    pack = Pack().run(0.5, "5C0#405656003C0C0002").run(0.5, "5C0#805656003CD40009")
    assert "0x02, 0x09" in pack.alarm
    assert pack.run(3).alarm == ""


@pytest.mark.parametrize("family", MARKERS)
def test_the_family_is_told_and_only_older_ones_broadcast_temperatures(family):
    pack = Pack(family).run(0.5)
    assert pack.driver.family == ("ze1" if family == "ze1" else None)
    assert pack.run(1).driver.family == family
    pack.run(0.1, "5C0#405658003C0C0000", "5C0#805670003CD40000", "5C0#C05654003CD00000")
    assert pack.readings.temperature_c == ([None, None] if family == "ze1" else [4, 2])


def test_the_keep_alives_are_the_published_ones():
    ticks = Pack("ze1").run(1).keep_alives(600)
    sent = {}
    for name, data in (text.split("#") for tick in ticks for text in tick):
        sent.setdefault(name, []).append(data)
    assert sent.pop("1D4") == 150 * [f"6E6E0004{end}" for end in ("0746E012", "4746E0D5", "8746E019", "C746E0DE")]
    assert sent.pop("1F2") == 150 * [f"106400B0001E{end}" for end in ("008F", "0180", "0281", "0382")]
    assert sent.pop("50C") == 15 * [f"000000{end}" for end in ("005DC8", "01B231", "025D63", "03B29A")]
    assert sent.pop("3B8")[14:17] == ["7FE80E07FF", "7FC80007FF", "7FE80107FF"]
    assert sent == {
        "50B": 60 * ["000006C0000000"],
        "355": 150 * ["0000000010004000"],
        "5C5": 60 * ["40012F5E00000000"],
        "625": 60 * ["0200FF1D2000"],
        "5EC": 12 * ["00"],
    }
    assert max(map(len, ticks)) <= 4


def test_keep_alives_follow_the_family_the_heater_and_the_packs_silence():
    pack = Pack("aze0")
    assert pack.keep_alives(1) == [[]]
    sent = [text for tick in pack.run(2, "5C0#405756003C0C0000").keep_alives(100) for text in tick]
    assert {text[:3] for text in sent} == {"1D4", "1F2", "50B", "50C"}
    assert "50B#000006C0000020" in sent
    pack.says = {}
    assert pack.run(2.2).keep_alives(1) == [[]]


def test_it_asks_for_one_group_at_a_time():
    pack = Pack().run(0.2)
    for start in range(0, 29, 10):
        pack.run(0.1, *cells()[start : start + 10]) if start < 20 else pack.hear(*cells()[start:])
        assert pack.sent == [ASK_CELLS, FLOW_CONTROL]
    assert pack.run(0.1).readings.cell_v == [value_mv / 1000 for value_mv in CELLS_MV]
    assert pack.sent[2:] == [ASK_TEMPERATURES]
    pack.run(3.4, *temperatures((518, 19), (515, 20), (526, 19), (530, 18), length=29))
    assert (pack.readings.temperature_c, pack.sent[3:]) == ([20, 18], [FLOW_CONTROL])
    assert pack.run(0.3).sent[4:] == [ASK_CELLS]


@pytest.mark.parametrize(
    "frames",
    [
        pytest.param(cells()[:9] + cells()[10:] + cells()[-1:], id="a gap"),
        pytest.param(cells()[:3] + cells()[19:], id="a gap of sixteen"),
        pytest.param(cells()[:9] + cells()[8:], id="a frame twice"),
        pytest.param([*cells()[:9], cells()[9][:-2], *cells()[10:]], id="a short frame"),
        pytest.param([*cells()[:9], "7BB#", *cells()[9:]], id="an empty frame"),
        pytest.param(cells(CELLS_MV[1:]), id="a short answer"),
        pytest.param(cells([*CELLS_MV, 4000]), id="a long answer"),
        pytest.param(cells([65533] * 96), id="a low supply"),
        pytest.param(["7BB#037F2112FFFFFFFF"], id="a refusal"),
    ],
)
def test_a_bad_answer_is_no_reading_and_is_asked_for_again(frames):
    pack = Pack().run(0.2).run(1.4, *frames)
    assert (set(pack.readings.cell_v), pack.sent.count(ASK_CELLS)) == ({None}, 2)


def test_an_answer_with_a_long_pause_is_dropped():
    assert set(Pack().run(0.2).run(0.5, *cells()[:9]).run(0.1, *cells()[9:]).readings.cell_v) == {None}


def test_nonsense_keeps_the_last_reading_until_it_is_stale():
    pack = Pack().run(0.2).run(4, *cells()).run(0.1, *cells([65535, *CELLS_MV[1:]]))
    assert (pack.readings.cell_v[0], "12 V" in pack.alarm) == (3.9, True)
    assert pack.run(8).readings.cell_v[:2] == [None, 3.901]


@pytest.mark.parametrize(
    ("sensor", "expected_c"),
    [
        pytest.param((808, 0xF6), [19, -10], id="two's complement"),
        pytest.param((808, 0), [19, -10], id="held at zero"),
        pytest.param((808, 246 - 128), [None, None], id="the byte says hot"),
        pytest.param((518, 0xF6), [None, None], id="the thermistor says warm"),
        pytest.param((309, 48), [48, 19], id="the formula does not hold when hot"),
        pytest.param((0xFFFF, 0xFF), [None, None], id="a sensor is lacking"),
    ],
)
def test_a_temperature_below_zero_needs_the_thermistor(sensor, expected_c):
    frames = temperatures((518, 19), sensor, (0xFFFF, 0xFF), (518, 19))
    assert Pack().run(0.2).run(0.1, *frames).readings.temperature_c == expected_c


def test_the_insulation_is_asked_for_only_if_declared_and_its_length_is_checked():
    ask = "79B#0221010000000000"
    assert ask not in Pack().run(3).sent + Pack("aze0", {"isolation": True}).run(3).sent
    pack, payload = Pack("ze1", {"isolation": True}).run(3), struct.pack(">22xH27x", 906)
    assert ask in pack.sent
    assert pack.run(0.1, *answer(1, payload[:42])).readings.isolation_ohm is None
    assert pack.run(0.1, *answer(1, payload)).readings.isolation_ohm == 906_000
    pack.says[0x55B] = "D8800000E701"
    assert (pack.run(0.1).readings.isolation_ohm, "insulation sensor" in pack.alarm) == (None, True)


def test_it_gives_way_to_another_tester_and_reads_its_answers():
    pack = Pack().run(0.2)
    pack.run(0.3, ASK_CELLS)  # This is the interface's echo.
    assert (pack.sent, pack.alarm) == ([ASK_CELLS, ASK_TEMPERATURES], "")
    pack.run(0.3).sent.clear()
    for _ in range(3):
        pack.run(4, "79B#022102FFFFFFFFFF", *cells())
    assert (pack.sent, pack.readings.cell_v[0], "another tester" in pack.alarm) == ([], 3.9, True)
    assert (pack.run(1.2).sent, pack.alarm) == ([ASK_CELLS], "")


def test_an_age_limit_must_cover_the_time_between_answers():
    with pytest.raises(ValidationError, match="stale between two answers"):
        Pack(max_age_s=2)
