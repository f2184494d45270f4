"""Bought devices' drivers with typed frames: on a desk with no core, or on a wire under the real master."""

import asyncio
import contextlib
import struct
from types import SimpleNamespace

from bmsd.bus.link import EXTENDED_ID
from bmsd.daemon.control_loop import ControlLoop
from bmsd.devices.driver import gather_readings
from bmsd.devices.plan import BusPlan
from bmsd.devices.third_party.registry import third_party_drivers
from bmsd.sim.wire import Wire
from tests.commission import frames as commission_frames
from tests.support import config_of, names


def frame(text):
    """As candump writes it."""
    name, data = text.split("#")
    return int(name, 16) | (EXTENDED_ID if len(name) > 3 else 0), bytes.fromhex(data)


def text_of(frame_id, data):
    return f"{frame_id & ~EXTENDED_ID:03X}#{data.hex().upper()}"


def bmw(frame_id, payload, counter):
    """The CRC is worked out by long division, apart from the driver's table."""
    data = bytes.fromhex(payload).ljust(6, b"\0") + bytes([counter % 15 << 4])
    rest = int.from_bytes(frame_id.to_bytes(2, "little") + data) << 8
    while rest > 0xFF:
        rest ^= 0x11D << rest.bit_length() - 9
    return text_of(frame_id, data + bytes([rest]))


def ivt(channel, counter, value, flags=0):
    return text_of(0x521 + channel, struct.pack(">BBi", channel, flags | counter % 16, value))


def cab(current_ma):
    return f"3C2#{0x8000_0000 + current_ma:08X}00000000"


def cab24(counter, current_ma, status=0):
    return text_of(*commission_frames.cab24(counter, current_ma, status)[0])


def outlander(cell_mv, mask=0, board=1):
    """Up to four cells, and five sensors at 25 °C."""
    words = "".join(f"{value:04X}" for value in cell_mv).ljust(16, "F")
    return f"6{board:X}1#{mask:02X}304B4B4B4B4BFF", f"6{board:X}2#{words}"


def jk(cell_mv, current_a=0):
    """Four cells, and five sensors at 25 °C."""
    pack = struct.pack("<HHB3x", sum(cell_mv) // 100, 4000 + 10 * current_a, 50)
    return f"2F4#{pack.hex()}", f"18E028F4#{struct.pack('<4H', *cell_mv).hex()}", "18F228F4#104B4B4B4B4B0000"


def decision_of(cell_v=(), bleed=(), charger=None):
    """As much of one as a driver reads. `bleed` has the cells' numbers."""
    bleed_pct = [100 * (number in bleed) for number in range(1, len(cell_v) + 1)]
    return SimpleNamespace(cell_v=cell_v, balancing=list(bleed), bleed_pct=bleed_pct, charger=charger)


def sent_by(driver, outputs, now_s):
    """All that a driver sends in one cycle, after its report."""
    return [*driver.command("main", outputs), *(frame for each in driver.transmissions for frame in each.take(now_s))]


class Desk:
    """Calls the drivers as the master does. What they send in a cycle is in `sent`."""

    def __init__(self, *devices, as_sent=False, **pack):
        self.config = config_of(devices=list(devices), **pack)
        self.drivers = [driver for _, driver in third_party_drivers(self.config, as_sent)]
        self.now_s, self.decision, self.outputs, self.sent = 100.0, None, frozenset(), []

    def cycle(self, *frames, after_s=0.1):
        """The frames arrive just as the cycle begins."""
        self.now_s = round(self.now_s + after_s, 6)
        for driver in self.drivers:
            driver.begin({"main": self.decision} if self.decision else {})
            for text in frames:
                driver.hear(*frame(text), self.now_s)
        self.readings = gather_readings(self.config, self.drivers, self.now_s)["main"]
        self.sent = [text_of(*each) for driver in self.drivers for each in sent_by(driver, self.outputs, self.now_s)]
        return self.readings

    def primed(self, *frames):
        """Gives the counters a first value, so that they are seen to move in the next cycle."""
        for driver in self.drivers:
            for text in frames:
                driver.hear(*frame(text), self.now_s)
        return self

    def turn_off(self):
        return [text_of(*each) for driver in self.drivers for each in driver.turn_off()]

    def found(self, name):
        return sorted(map(str, self.readings.findings.get(name, ())))


class Live:
    """`says` gives the frames that are broadcast at each beat."""

    def __init__(self, config, says, beat_s):
        self.says, self._beat_s, wire = says, beat_s, Wire()
        self.control_loop = ControlLoop(config, {wire.attach(): BusPlan(config).drivers})
        self.heard, self.ever_tripped = [], set()
        self.control_loop.observers.append(lambda _: self.ever_tripped.update(names(self.decision)))
        self._link = wire.attach()
        self._link.on_frame = lambda *each: self.heard.append(text_of(*each))
        self._link.maintain()

    async def broadcast(self):
        beat = 0
        await asyncio.sleep(0.013)  # out of step with the cycle
        while True:
            for text in self.says(beat):
                self._link.send(*frame(text))
            beat += 1
            await asyncio.sleep(self._beat_s)

    @property
    def decision(self):
        return self.control_loop.latest.decisions["main"]

    @property
    def outputs(self):
        return self.decision.outputs if self.control_loop.latest else frozenset()


@contextlib.asynccontextmanager
async def live(config, says, beat_s=0.1):
    rig = Live(config, says, beat_s)
    tasks = [asyncio.create_task(job) for job in (rig.broadcast(), rig.control_loop.run())]
    try:
        yield rig
    finally:
        for task in reversed(tasks):
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
        await asyncio.sleep(0)  # for the master's last frames


def fake_gpio(monkeypatch):
    """Returns the set of relays whose lines are on."""
    closed = set()

    def lines_for(pack):
        def write(outputs):
            closed.clear()
            closed.update(outputs & pack.gpio_lines.keys())

        return SimpleNamespace(write=write, read_into=lambda _: None)

    monkeypatch.setattr("bmsd.daemon.control_loop.GpioLines", lines_for)
    return closed
