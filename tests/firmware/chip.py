"""A built image on Unicorn's Cortex-M3, over the model of the peripherals, in a time of its own."""

import unicorn
from unicorn import arm_const

from tests.firmware.peripherals import Adc, Can, Port, Rcc, RefusedError, Timer, Watchdog, bits, need

FLASH, RAM, RAM_BYTES, PERIPHERALS, UNIQUE_ID = 0x0800_0000, 0x2000_0000, 20 * 1024, 0x4000_0000, 0x1FFF_F7E8
NMI, HARD_FAULT = 2, 3
PC, SP = arm_const.UC_ARM_REG_PC, arm_const.UC_ARM_REG_SP
CYCLES_PER_INSTRUCTION = 2  # With no wait states, most take one; a load takes two, and a branch up to four.
SPIN = b"\xfe\xe7"  # an instruction that branches to itself


class Chip:
    def __init__(self, image, node, serial=0, may_reset=False, has_crystal=True, reference_v=1.2, watchdog_hz=30e3):
        """`node` is what the straps say. The watchdog's oscillator runs at 30 to 60 kHz."""
        self.may_reset, self.has_crystal, self.watchdog_hz = may_reset, has_crystal, watchdog_hz
        self.reference_v, self.supply_v, self.bitrate = reference_v, 3.3, 500_000
        self.grounded = {8 + bit for bit in range(8) if bits(node, bit)}  # pins of port B
        self.grounded_a = set()
        self.pins_v = {}  # of port A, each a function of time
        self.adc_is_dead = False
        self.on_send = lambda frame_id, data: None
        self.on_write = lambda: None
        self.now_s, self.instructions, self.resets = 0.0, 0, 0
        self.slice = 300  # instructions between looks at the clock
        self._refusal = None

        self._cpu = cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M3)
        cpu.mem_map(FLASH, 64 * 1024, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        cpu.mem_write(FLASH, image)
        cpu.mem_map(RAM, RAM_BYTES)
        cpu.mem_write(RAM, b"\xa5" * RAM_BYTES)
        cpu.mem_map(0x1FFF_F000, 4096, unicorn.UC_PROT_READ)
        cpu.mem_write(UNIQUE_ID, serial.to_bytes(12, "little"))
        cpu.mmio_map(PERIPHERALS, 0x24000, self._access, None, self._access, None)
        self._reset()

    def _reset(self):
        self.rcc, self.watchdog, self.adc, self.can = Rcc(self), Watchdog(self), Adc(self), Can(self)
        self.port_a, self.port_b = Port(self, self.grounded_a), Port(self, self.grounded)
        self.timer_2, self.timer_3 = Timer(self), Timer(self)
        # By address: the peripheral, and the register and bit that give it a clock.
        self._map = {
            0x4000_0000: (self.timer_2, "apb1enr", 0),
            0x4000_0400: (self.timer_3, "apb1enr", 1),
            0x4000_3000: (self.watchdog, None, 0),
            0x4000_6400: (self.can, "apb1enr", 25),
            0x4001_0800: (self.port_a, "apb2enr", 2),
            0x4001_0C00: (self.port_b, "apb2enr", 3),
            0x4001_2400: (self.adc, "apb2enr", 9),
            0x4002_1000: (self.rcc, None, 0),
        }
        self._cpu.reg_write(SP, self._vector(0))
        self._pc, self._is_stopped, self.has_worked = self._vector(1), False, True

    def _vector(self, number):
        return int.from_bytes(self._cpu.mem_read(FLASH + 4 * number, 4), "little")

    def _access(self, cpu, offset, size, *value_and_context):
        try:
            base, offset = PERIPHERALS + (offset & ~0x3FF), offset & 0x3FF
            need(base in self._map and size == 4, f"unknown address {base + offset:#x}, or not a whole word")
            peripheral, register, bit = self._map[base]
            need(not register or self.rcc.is_clocking(register, bit), f"unclocked peripheral at {base:#x}")
            if len(value_and_context) == 1:
                return peripheral.read(offset)
            peripheral.write(offset, value_and_context[0])
            self.on_write()
        except RefusedError as refusal:
            self._refusal = self._refusal or refusal
        return 0

    def step(self):
        """Runs one slice."""
        try:
            self._cpu.emu_start(self._pc | 1, 0, count=self.slice)
            self._pc = self._cpu.reg_read(PC)
        except unicorn.UcError as error:
            need(self.may_reset, f"hard fault: {error}")
            self._pc = self._vector(HARD_FAULT)
        if self._refusal:
            raise self._refusal
        self.instructions += self.slice
        self.now_s += self.slice * CYCLES_PER_INSTRUCTION / self.rcc.clock_hz

    def run_until(self, until_s, tick_s=0.001):
        """Once a whole turn of the main loop has found nothing to do, time leaps to the next tick."""
        while self.now_s < until_s:
            self.settle(until_s)
            self.now_s = max(self.now_s, min(until_s, self.now_s + tick_s))

    def settle(self, until_s):
        quiet_from = self.watchdog.feeds
        while self.now_s < until_s and self.watchdog.feeds < quiet_from + 2:
            if self.watchdog.due_s is not None and self.now_s > self.watchdog.due_s:
                need(self.may_reset, "unfed watchdog")
                self.resets += 1
                self._reset()
            if self._is_stopped or self._cpu.mem_read(self._pc & ~1 if self._pc >= FLASH else FLASH, 2) == SPIN:
                return
            self.step()
            if self.has_worked:
                quiet_from, self.has_worked = self.watchdog.feeds, False

    def receive(self, frame_id, data, flags=0, length=None):
        """Says whether the filter let it in. `flags` are 2 for a remote frame, and 4 for a 29-bit ID."""
        return self.can.receive(frame_id << 21 | flags, data, len(data) if length is None else length)

    @property
    def duty(self):
        """The share of the time that PA6 is driven high."""
        return self.timer_3.duty if self.port_a.mode(6) in (9, 10, 11) else self.port_a.is_driven_high(6)

    @property
    def bleed_pct(self):
        return round(100 * self.duty)

    def hang(self):
        self._cpu.mem_write(RAM + RAM_BYTES - 2, SPIN)
        self._pc = RAM + RAM_BYTES - 2

    def fault(self):
        """A wild jump, with a ruined stack."""
        self._pc = 0x100
        self._cpu.reg_write(SP, 0)

    def stop_crystal(self):
        """With its clock security on, the chip falls back on the internal oscillator. Without, it just stops."""
        self.has_crystal = False
        if bits(self.rcc.cr, 19):
            self.rcc.clock_hz, self._pc = 8e6, self._vector(NMI)
        else:
            self._is_stopped = True
