"""An STM32F103's peripherals, as far as the nodes use them. What the chip would not do as meant is refused.

The addresses and bits are written out again here, apart from the firmware's header. Still, the model has the same
authors as the firmware, so it shares any misreading of the manual.
"""

import random
from collections import deque

INTERNAL_HZ, CRYSTAL_HZ = 8e6, 8e6


class RefusedError(AssertionError):
    pass


def need(holds, otherwise):
    if not holds:
        raise RefusedError(otherwise)


def bits(value, lowest, count=1):
    return value >> lowest & (1 << count) - 1


class Peripheral:
    """`REGISTERS` gives each offset's name and its value at reset. `read_NAME` and `write_NAME` add behaviour."""

    def __init__(self, chip):
        self.chip = chip
        for name, value in self.REGISTERS.values():
            setattr(self, name, value)

    def _name(self, offset):
        need(offset in self.REGISTERS, f"unknown address: {type(self).__name__} has nothing at +{offset:#x}")
        return self.REGISTERS[offset][0]

    def read(self, offset):
        name = self._name(offset)
        reader = getattr(self, f"read_{name}", None)
        return reader() if reader else getattr(self, name)

    def write(self, offset, value):
        name = self._name(offset)
        if writer := getattr(self, f"write_{name}", None):
            writer(value)
        else:
            setattr(self, name, value)


def table(**registers):
    """By name: the offset, or the offset and the value at reset."""
    entries = {name: entry if isinstance(entry, tuple) else (entry, 0) for name, entry in registers.items()}
    return {offset: (name, value) for name, (offset, value) in entries.items()}


class Rcc(Peripheral):
    REGISTERS = table(cr=(0x00, 0x83), cfgr=0x04, apb2rstr=0x0C, apb2enr=0x18, apb1enr=0x1C)
    clock_hz = INTERNAL_HZ

    def __init__(self, chip):
        super().__init__(chip)
        self.running = {"apb1enr": 0, "apb2enr": 0}

    def read(self, offset):
        """A peripheral's clock counts as running only after a read, which is how ST's drivers wait for it."""
        self.running = {name: getattr(self, name) for name in self.running}
        return super().read(offset)

    def is_clocking(self, register, bit):
        return bits(self.running[register] & getattr(self, register), bit)

    def read_cr(self):
        has_crystal = bits(self.cr, 16) and self.chip.has_crystal
        pll_locks = bits(self.cr, 24) and (has_crystal or not bits(self.cfgr, 16))
        return self.cr & ~(1 << 17 | 1 << 25) | bool(has_crystal) << 17 | bool(pll_locks) << 25

    def write_cfgr(self, value):
        need(not bits(self.cr, 24) or bits(value ^ self.cfgr, 16, 6) == 0, "the PLL was set while it ran")
        need(bits(value, 4, 10) == 0, "bus prescalers are not modelled")
        source = bits(value, 0, 2)
        if source == 2:
            need(bits(self.read_cr(), 25), "switched to a PLL that is not locked")
            input_hz = CRYSTAL_HZ / (1 + bits(value, 17)) if bits(value, 16) else INTERNAL_HZ / 2
            self.clock_hz = input_hz * (bits(value, 18, 4) + 2)
            need(self.clock_hz <= 24e6, "over 24 MHz, flash needs wait states")
        self.cfgr = value & ~0xC | source << 2

    def write_apb2rstr(self, value):
        self.apb2rstr = value
        for bit, port in ((2, self.chip.port_a), (3, self.chip.port_b)):
            if bits(value, bit):
                port.reset()

    @property
    def runs_on_crystal(self):
        return bits(self.cfgr, 2, 2) == 2 and bits(self.cfgr, 16)


class Watchdog(Peripheral):
    REGISTERS = table(kr=0x00, pr=0x04, rlr=(0x08, 0xFFF), sr=0x0C)
    due_s, is_unlocked, feeds = None, False, 0

    def write_kr(self, key):
        need(key in (0xCCCC, 0x5555, 0xAAAA), f"{key:#x} is no watchdog key")
        self.is_unlocked = key == 0x5555
        if key == 0xCCCC or (key == 0xAAAA and self.due_s is not None):
            self.due_s = self.chip.now_s + (self.rlr + 1) * (4 << self.pr) / self.chip.watchdog_hz
            self.feeds += 1

    def write_pr(self, value):
        need(self.is_unlocked, "the watchdog is locked")
        self.pr = value

    def write_rlr(self, value):
        need(self.is_unlocked and value <= 0xFFF, "the watchdog is locked, or its count too large")
        self.rlr = value


class Port(Peripheral):
    REGISTERS = table(crl=(0x00, 0x44444444), crh=(0x04, 0x44444444), idr=0x08, odr=0x0C, bsrr=0x10)

    def __init__(self, chip, grounded):
        super().__init__(chip)
        self._grounded = grounded

    def reset(self):
        super().__init__(self.chip)

    def mode(self, pin):
        return bits(self.crh << 32 | self.crl, 4 * pin, 4)

    def is_driven_high(self, pin):
        return self.mode(pin) in (1, 2, 3) and bool(bits(self.odr, pin))

    def read_idr(self):
        """A floating pin reads low, so a missing pull-up shows."""
        pulled_up = [pin for pin in range(16) if self.mode(pin) == 8 and bits(self.odr, pin)]
        return sum(1 << pin for pin in pulled_up if pin not in self._grounded)

    def write_bsrr(self, value):
        self.odr = self.odr & ~bits(value, 16, 16) | bits(value, 0, 16)


class Timer(Peripheral):
    REGISTERS = table(cr1=0x00, egr=0x14, ccmr1=0x18, ccer=0x20, cnt=0x24, psc=0x28, arr=(0x2C, 0xFFFF), ccr1=0x34)
    _divider, _zero_s = 1, 0.0

    def write_egr(self, value):
        if bits(value, 0):  # The prescaler is buffered until this.
            self._divider, self._zero_s = self.psc + 1, self.chip.now_s

    def read_cnt(self):
        ticks = (self.chip.now_s - self._zero_s) * self.chip.rcc.clock_hz / self._divider
        return int(ticks) % (self.arr + 1) if bits(self.cr1, 0) else 0

    @property
    def pwm_hz(self):
        return self.chip.rcc.clock_hz / self._divider / (self.arr + 1)

    @property
    def duty(self):
        if not (bits(self.cr1, 0) and bits(self.ccer, 0) and bits(self.ccmr1, 4, 3) in (6, 7)):
            return 0.0
        share = min(1.0, self.ccr1 / (self.arr + 1))
        return 1 - share if bits(self.ccmr1, 4) != bits(self.ccer, 1) else share


class Adc(Peripheral):
    REGISTERS = table(sr=0x00, cr2=0x08, smpr1=0x0C, smpr2=0x10, sqr3=0x34, dr=0x4C)
    SAMPLING_CYCLES = (1.5, 7.5, 13.5, 28.5, 41.5, 55.5, 71.5, 239.5)
    _on_s, _is_calibrated, _ends_s = None, False, None

    def __init__(self, chip):
        super().__init__(chip)
        self._noise = random.Random(0)

    def write_cr2(self, value):
        need(value != self.cr2 or not bits(value, 0), "ADON written again, with no other change, starts a conversion")
        if self._on_s is None and bits(value, 0):
            self._on_s = self.chip.now_s
        if bits(value, 2):
            need(self._on_s is not None and self.chip.now_s - self._on_s > 1e-6, "calibrated before it had settled")
            self._is_calibrated = True
        self.cr2 = value & ~(1 << 2 | 1 << 3 | 1 << 22)
        if bits(value, 22):
            self._convert()

    def _convert(self):
        chip, channel = self.chip, bits(self.sqr3, 0, 5)
        need(self._is_calibrated and bits(self.cr2, 0) and bits(self.cr2, 17, 4) == 0xF, "the ADC is not set up")
        clock_hz = chip.rcc.clock_hz / (2 + 2 * bits(chip.rcc.cfgr, 14, 2))
        sampling = self.SAMPLING_CYCLES[bits(self.smpr1 << 30 | self.smpr2, 3 * channel, 3)]
        need(clock_hz <= 14e6 and sampling / clock_hz >= 17.1e-6, "the ADC is too quick for what it samples")
        if channel == 17:
            need(bits(self.cr2, 23), "the reference is off")
            pin_v = chip.reference_v
        else:
            need(channel in chip.pins_v and chip.port_a.mode(channel) == 0, f"PA{channel} is no analogue input")
            pin_v = chip.pins_v[channel](chip.now_s)
        self.dr = max(0, min(4095, round(4095 * pin_v / chip.supply_v + self._noise.gauss(0, 0.7))))
        self._ends_s = None if chip.adc_is_dead else chip.now_s + (sampling + 12.5) / clock_hz
        chip.has_worked = True

    def read_sr(self):
        if self._ends_s is not None:  # The firmware would spin until then.
            self.chip.now_s, self._ends_s, self.sr = max(self.chip.now_s, self._ends_s), None, 2
        return self.sr

    def read_dr(self):
        self.sr = 0
        return self.dr


class Can(Peripheral):
    REGISTERS = table(
        mcr=(0x000, 0x10002),
        msr=0x004,
        tsr=0x008,
        rf0r=0x00C,
        btr=(0x01C, 0x01230000),
        ri0r=0x1B0,
        rdt0r=0x1B4,
        rdl0r=0x1B8,
        rdh0r=0x1BC,
        fmr=(0x200, 0x2A1C0E01),
        fm1r=0x204,
        fs1r=0x20C,
        fa1r=0x21C,
        f0r1=0x240,
        f0r2=0x244,
    )

    def __init__(self, chip):
        super().__init__(chip)
        self._fifo = deque()
        self._mailboxes = [[0] * 4 for _ in range(3)]
        self.pending = []  # mailboxes, the oldest first
        self.is_bus_off = False

    def write(self, offset, value):
        if not 0x180 <= offset < 0x1B0:
            need(offset not in (0x204, 0x20C, 0x240, 0x244) or bits(self.fmr, 0), "the filters are locked")
            return super().write(offset, value)
        mailbox, word = divmod((offset - 0x180) // 4, 4)
        need(mailbox not in self.pending, "wrote to a mailbox that is in use")
        self._mailboxes[mailbox][word] = value
        if word == 0 and bits(value, 0):
            need(bits(value, 1, 2) == 0, "sent a remote or 29-bit frame")
            self.pending.append(mailbox)
            self.transmit()
        return None

    def read_msr(self):
        return {0b01: 0b01, 0b10: 0b10, 0b11: 0b10, 0b00: 0}[bits(self.mcr, 0, 2)]

    def write_btr(self, value):
        need(self.read_msr() == 1, "the bit timing is locked")
        self.btr = value

    def write_mcr(self, value):
        self.mcr = value
        if self._is_running:
            chip, before, after = self.chip, 2 + bits(self.btr, 16, 4), 1 + bits(self.btr, 20, 3)
            bitrate = chip.rcc.clock_hz / (1 + bits(self.btr, 0, 10)) / (before + after)
            need(bitrate == chip.bitrate, f"wrong bit rate: {bitrate:.0f}")
            need(0.8 <= before / (before + after) <= 0.9, "wrong bit timing: the sample point is far from 87.5 %")
            need(bits(self.btr, 24, 2) < after and not bits(self.btr, 30, 2), "wrong bit timing: jump width or mode")
            need(chip.rcc.runs_on_crystal, "the internal oscillator is too loose for CAN")
            need(chip.port_a.mode(11) in (4, 8) and chip.port_a.mode(12) in (9, 10, 11), "CAN has not got its pins")

    @property
    def _is_running(self):
        return bits(self.mcr, 0, 2) == 0

    @property
    def _is_on_the_bus(self):
        has_pins = self.chip.port_a.mode(12) in (9, 10, 11)
        return self._is_running and has_pins and not self.is_bus_off

    def end_bus_off(self):
        """The bus has been sound for 128 times 11 bits."""
        self.is_bus_off = not bits(self.mcr, 6)
        self.transmit()

    def transmit(self):
        while self.pending and self._is_on_the_bus:
            identifier, length, low, high = self._mailboxes[self.pending.pop(0)]
            self.chip.on_send(identifier >> 21, (high << 32 | low).to_bytes(8, "little")[: bits(length, 0, 4)])

    def read_tsr(self):
        """As on a clone, the CODE field is wrong."""
        return 3 << 24 | sum(1 << 26 + mailbox for mailbox in range(3) if mailbox not in self.pending)

    def write_tsr(self, value):
        self.pending = [mailbox for mailbox in self.pending if not bits(value, 7 + 8 * mailbox)]

    def receive(self, identifier, data, length):
        """`identifier` is as the registers hold it."""
        if not self._is_on_the_bus or bits(self.fmr, 0) or not bits(self.fa1r, 0):
            return False
        need(bits(self.fs1r, 0), "16-bit filters are not modelled")
        in_list, in_mask = identifier in (self.f0r1, self.f0r2), (identifier ^ self.f0r1) & self.f0r2 == 0
        if not (in_list if bits(self.fm1r, 0) else in_mask):
            return False
        if len(self._fifo) == 3:
            self._fifo.pop()
        payload = int.from_bytes(data.ljust(8, b"\xa5"), "little")
        self._fifo.append((identifier, 0xBEEF0000 | length, bits(payload, 0, 32), payload >> 32))
        self._show_oldest()
        return True

    def write_rf0r(self, value):
        if bits(value, 5) and self._fifo:
            self._fifo.popleft()
            self._show_oldest()
            self.chip.has_worked = True

    def _show_oldest(self):
        self.rf0r = len(self._fifo)
        if self._fifo:
            self.ri0r, self.rdt0r, self.rdl0r, self.rdh0r = self._fifo[0]
