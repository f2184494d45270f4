"""The circuits of docs/nodes.md around their chips."""

import asyncio
import math
import shlex
import subprocess
import sys
from pathlib import Path

import cantools

from tests.firmware.chip import Chip
from tests.firmware.circuit import SHUNT_OHM, BleedStage

ROOT = Path(__file__).parents[2]
DBC = cantools.database.load_file(ROOT / "dbc/bms.dbc")
OUTPUT_PINS = {"Charge": "a4", "Discharge": "a5", "Main": "a6", "Precharge": "a7", "Fan": "b0", "Alarm": "b1"}
OUTPUT_PINS |= {"Negative": "a1", "Spare": "a2"}
CONTACT_PINS = {
    "Interlock": "b5",
    "ChargeFeedback": "b12",
    "DischargeFeedback": "b13",
    "MainFeedback": "b14",
    "PrechargeFeedback": "b15",
    "NegativeFeedback": "a8",
    "Key": "b6",
    "Plug": "b7",
}
READY_S = 0.08  # from power-up to a window of samples


def build(folder, *arguments):
    settings = [f"DBC={ROOT}/dbc/bms.dbc", f"CANTOOLS={shlex.quote(sys.executable)} -m cantools"]
    done = subprocess.run(["make", "-s", "-C", folder, *settings, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


class Board(Chip):
    tick_s = 0.001

    def __init__(self, node, image=None, **options):
        super().__init__((image or ROOT / "firmware/build" / self.IMAGE).read_bytes(), node, **options)
        self.node, self.sent = node, []
        self.on_send = lambda *frame: self.sent.append(frame)

    def run(self, duration_s=READY_S):
        self.run_until(self.now_s + duration_s, self.tick_s)
        return self

    def frame(self, name, **signals):
        """Signals are raw, so Lease counts tenths of a second."""
        message = DBC.get_message_by_name(name)
        zeros = {signal.name: 0 for signal in message.signals}
        return message.frame_id + self.node, message.encode(zeros | signals, scaling=False)

    def ask(self, name, **signals):
        self.sent.clear()
        self.receive(*self.frame(name, **signals))
        self.run(0.002)
        assert len(self.sent) <= 1
        return DBC.decode_message(self.sent[0][0] - self.node, self.sent[0][1]) if self.sent else None

    async def live_on(self, wire):
        """In step with the event loop's clock."""
        link, loop = wire.attach(), asyncio.get_running_loop()
        link.maintain()
        self.on_send = link.send

        def hear(frame_id, data):
            if self.receive(frame_id, data):
                self.settle(self.now_s + 0.001)

        link.on_frame = hear
        origin_s = loop.time() - self.now_s
        while True:
            await asyncio.sleep(self.tick_s)
            self.now_s = max(self.now_s, loop.time() - origin_s)
            self.settle(self.now_s + self.tick_s)


class CellBoard(Board):
    """A cell node with no shunt, and so no strap on PB5. The chip refuses a conversion of its floating PA3."""

    IMAGE, tick_s = "cell-node.bin", 0.004

    def __init__(self, node=3, cell_v=3.7, **options):
        super().__init__(node, **options)
        self.cell_v, self.ntc_ohm = cell_v, 10e3
        self.pins_v = {1: lambda _: self.cell_v / 2, 2: lambda _: self.supply_v / (1 + 10e3 / self.ntc_ohm)}

    def warm_to(self, temperature_c):
        self.ntc_ohm = 10e3 * math.exp(3950 * (1 / (temperature_c + 273.15) - 1 / 298.15))

    @property
    def is_on(self):
        return self.bleed_pct > 0

    def turn_on(self):
        """For a lease of one second."""
        return self.ask("CellPoll", LevelA=80, Lease=10)


class RegulatedBoard(CellBoard):
    """A cell node as it is drawn. `trace` holds the time and the true current at each sample of the shunt."""

    def __init__(self, node=3, cell_v=3.7, threshold_v=0.7, **options):
        super().__init__(node, cell_v, **options)
        self.grounded.add(5)
        self.stage = BleedStage(threshold_v)
        self.trace = []
        self._stage_s = self._stage_duty = 0.0
        self.pins_v[3] = self._shunt_v

    def _access(self, *arguments):
        value = super()._access(*arguments)
        if len(arguments) == 5 and self.duty != self._stage_duty:  # A write has moved the DAC.
            self._run_stage()
            self._stage_duty = self.duty
        return value

    def _run_stage(self):
        self.stage.run(self.now_s - self._stage_s, self.cell_v, self._stage_duty)
        self._stage_s = self.now_s

    def _shunt_v(self, now_s):
        if now_s - self._stage_s > 0.0002:  # The conversions of one sample see the same current.
            self._run_stage()
            self.trace.append((now_s, self.stage.current_a))
        return self.stage.current_a * SHUNT_OHM

    @property
    def current_a(self):
        self._run_stage()
        return self.stage.current_a

    def ask_for(self, current_a, lease_s=10):
        amps, hundredths = divmod(round(100 * current_a), 100)
        return self.ask("CellPoll", Page=12, LevelA=hundredths, LevelB=amps, Lease=round(10 * lease_s))


class RelayBoard(Board):
    IMAGE = "relay-node.bin"

    def __init__(self, node=3, **options):
        super().__init__(node, **options)
        self.current_a = lambda now_s: 0.0
        # An ACS725's 10 A version: 132 mV an amp on 3.3 V, in proportion to its supply.
        self.pins_v = {3: lambda now_s: self.supply_v * (0.5 + 0.132 / 3.3 * self.current_a(now_s))}

    @property
    def outputs(self):
        ports = {"a": self.port_a, "b": self.port_b}
        return {name for name, (port, pin) in OUTPUT_PINS.items() if ports[port].is_driven_high(int(pin))}

    @property
    def is_on(self):
        return bool(self.outputs)

    def turn_on(self, *outputs):
        self.ask("RelayCommand", Lease=10)
        self.ask("RelayCommand", Lease=10, **dict.fromkeys(outputs or OUTPUT_PINS, 1))
        return self.ask("PackPoll")
