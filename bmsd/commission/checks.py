"""A bench check of one node's firmware against firmware/PROTOCOL.md. It closes no relay."""

import asyncio
import statistics
from collections.abc import AsyncIterator, Awaitable, Callable

from bmsd.bus.codec import Values
from bmsd.commission.probe import Probe
from bmsd.config.hardware import MAX_NODE_CELLS, MAX_NODE_TEMPERATURES
from bmsd.core.safety.probes import PLAUSIBLE_C
from bmsd.core.types import BLEED_NOISE_A
from bmsd.devices.nodes import bleed
from bmsd.devices.nodes.protocol import PROTOCOL_VERSION, RESERVED_IDS, BleedState, cell_pages

LEVEL_PCT = 70
BLEED_CURRENTS_A, BLEED_TOLERANCE = (0.05, 0.2, 0.6), 0.1
SHORTEST_LEASE_S = 1.0
SETTLE_S = 0.3  # Three times the age limit of a node's voltage samples.
POLLS = 70  # Enough to use every sequence number, and to pass the wrap.
# The period is not a whole number of an inverter's ripple periods, so each poll meets the ripple at another phase.
CURRENT_CYCLES, CURRENT_PERIOD_S = 12, 0.097
REPEAT_AFTER_S = 0.013  # The ripple's phase has then moved by over a quarter, at 100 Hz and at 120 Hz.
STEADY_A, STEADY_FRACTION = 0.5, 0.1  # Repeats that differ by less than either may differ only by noise.
REPLY_FRACTION = 0.1  # A fraction of the timeout: 5 ms by default, which is half of what the daemon waits.
SLOW_ADAPTER = "If the adapter is the slow one, raise --timeout-ms"
# The inputs of PackLines, each with its name and the words for its states.
INPUTS = {
    "NegativeFeedback": ("negative contact", {0: "open", 1: "closed"}),
    "Key": ("key", {0: "off", 1: "on"}),
    "Plug": ("plug", {0: "out", 1: "in"}),
}


class CheckFailedError(Exception):
    """The node did not behave as the protocol says."""


def _expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise CheckFailedError(otherwise)


class NodeChecks:
    """What all nodes share. Each check returns what it saw, or raises CheckFailedError."""

    kind: str
    current_reply: str

    def __init__(self, probe: Probe, node: int) -> None:
        self._probe, self._node = probe, node
        self._identity: Values = {}
        self._times_s: list[float] = []
        self._lease_s = min(5.0, max(SHORTEST_LEASE_S, 3 * probe.timeout_s))

    async def verdicts(self) -> AsyncIterator[tuple[str, bool, str]]:
        checks: dict[str, Callable[[], Awaitable[str | None]]] = {
            "identity": self.identity,
            "sequence echo": self.sequence_echo,
            "reply time": self.reply_time,
            "ranges": self.ranges,
            "mean current": self.mean_current,
            "applied level": self.applied_level,
            "regulation": self.regulation,
            "lease expiry": self.lease_expiry,
            "silence": self.silence,
        }
        for name, check in checks.items():
            try:
                if seen := await check():
                    yield name, True, seen
            except CheckFailedError as failure:
                yield name, False, str(failure)
                if name == "identity":
                    return  # Nothing is switched on a node that we do not understand.

    async def _ask(self, reply: str = "Reply", **values: float) -> Values:
        answer = await self._probe.ask(self.kind, self._node, self.kind + reply, values)
        _expect(answer, f"no whole {self.kind}{reply} within {1000 * self._probe.timeout_s:g} ms")
        return answer or {}

    async def identity(self) -> str:
        since = len(self._probe.replies)
        identity = self._identity = await self._ask("Identity")
        await asyncio.sleep(self._probe.timeout_s)
        _expect(len(self._probe.replies) - since == 1, "one poll got several replies: do two boards have this ID?")
        version = identity["ProtocolVersion"]
        _expect(version == PROTOCOL_VERSION, f"protocol version {version}, not {PROTOCOL_VERSION}")
        _expect(1 <= identity.get("CellCount", 1) <= MAX_NODE_CELLS, f"CellCount is not from 1 to {MAX_NODE_CELLS}")
        temperatures = identity.get("TemperatureCount", 0)
        _expect(temperatures <= MAX_NODE_TEMPERATURES, f"TemperatureCount is over {MAX_NODE_TEMPERATURES}")
        _expect(not (await self._ask())["Restarted"], "Restarted is still 1 after an identity poll")
        remark = "; it needs calibrating, with bmsd calibrate" if identity.get("NeedsCalibration") else ""
        return f"protocol {version}, serial {identity['Serial']:08X}{remark}"

    async def sequence_echo(self) -> str:
        for _ in range(POLLS):
            reply = await self._ask()
            self._times_s.append(reply["TookS"])
            _expect(reply["Sequence"] == reply["Asked"], f"sent {reply['Asked']}, and got {reply['Sequence']} back")
        return f"{POLLS} polls, all echoed"

    async def reply_time(self) -> str:
        _expect(self._times_s, "there were no replies to time")
        median_ms, max_ms = 1000 * statistics.median(self._times_s), 1000 * REPLY_FRACTION * self._probe.timeout_s
        worst_ms = 1000 * max(self._times_s)
        text = f"median {median_ms:.1f} ms and worst {worst_ms:.1f} ms, with the wire, the adapter and this computer"
        _expect(median_ms <= max_ms, f"{text}; the median must be at most {max_ms:g} ms. {SLOW_ADAPTER}")
        return text

    async def mean_current(self) -> str:
        """A mean is the same when a poll is repeated. Single samples of a current with ripple are not."""
        pairs_a = await self._repeated_currents_a()
        if not pairs_a:
            return "no current sensor"
        mean_a = statistics.fmean(first_a for first_a, _ in pairs_a)
        apart_a = statistics.median(abs(first_a - repeat_a) for first_a, repeat_a in pairs_a)
        text = f"at {mean_a:+.2f} A, a poll and its repeat are {apart_a:.2f} A apart"
        _expect(apart_a <= max(STEADY_A, STEADY_FRACTION * abs(mean_a)), f"{text}: send the mean over the period")
        return f"{text}; only a current with ripple puts this to the test"

    async def _repeated_currents_a(self) -> list[tuple[float, float]]:
        probe, since = self._probe, len(self._probe.replies)
        for _ in range(CURRENT_CYCLES):
            sequence = probe.poll(self.kind, self._node, self.current_reply)
            await asyncio.sleep(REPEAT_AFTER_S)
            probe.poll(self.kind, self._node, self.current_reply, sequence=sequence)
            await asyncio.sleep(max(CURRENT_PERIOD_S - REPEAT_AFTER_S, probe.timeout_s))
        cycles: dict[int, list[float]] = {}
        for reply in probe.replies[since:]:
            is_ours = (reply.name, reply.node) == (self.current_reply, self._node)
            if is_ours and reply.values and reply.values["Current"] is not None:
                cycles.setdefault(reply.values["Sequence"], []).append(reply.values["Current"])
        return [(currents_a[0], currents_a[-1]) for currents_a in cycles.values()]

    async def silence(self) -> str:
        await asyncio.sleep(self._probe.timeout_s)
        since = len(self._probe.replies)
        self._probe.send(f"{self.kind}Poll", self._node, {}, length=1)
        await asyncio.sleep(SHORTEST_LEASE_S)
        ours = [reply for reply in self._probe.replies[since:] if reply.node == self._node and self.kind in reply.name]
        _expect(not ours, "it sent a frame unasked, or answered a frame that was too short")
        return "it speaks only when asked"

    async def regulation(self) -> str | None:
        """None from a node that does not claim to regulate."""
        return None

    async def ranges(self) -> str:
        raise NotImplementedError

    async def applied_level(self) -> str:
        raise NotImplementedError

    async def lease_expiry(self) -> str:
        raise NotImplementedError


class CellChecks(NodeChecks):
    """The checks for a cell node."""

    kind, current_reply = "Cell", "CellCurrent"

    async def ranges(self) -> str:
        cells, temperatures, seen_v = self._identity["CellCount"], self._identity["TemperatureCount"], []
        top_v = self._probe.codec["CellReply"].fields["VoltageA"].span[1]
        for page in range(cell_pages(MAX_NODE_CELLS, MAX_NODE_TEMPERATURES)):
            reply = await self._ask(Page=page)
            _expect(reply["Page"] == page, f"asked for page {page}, and got {reply['Page']}")
            slots = [
                (f"cell {2 * page + 1}", reply["VoltageA"], 2 * page < cells, 0, top_v),
                (f"cell {2 * page + 2}", reply["VoltageB"], 2 * page + 1 < cells, 0, top_v),
                (f"temperature {page + 1}", reply["Temperature"], page < temperatures, *PLAUSIBLE_C),
            ]
            for name, value, exists, low, high in slots:
                _expect(exists or value is None, f"{name} does not exist, so it must be sent as no reading")
                _expect(not exists or value is not None, f"{name} has no reading")
                _expect(value is None or low <= value < high, f"{name} reads {value}, at the end of its scale")
            seen_v += [value for _, value, exists, _, _ in slots[:2] if exists]
        return f"{cells} cells from {min(seen_v):.3f} to {max(seen_v):.3f} V, and {temperatures} temperatures"

    async def applied_level(self) -> str:
        levels = set()
        for cell in range(self._identity["CellCount"]):
            page, slot, other = cell // 2, "AB"[cell % 2], "BA"[cell % 2]
            await self._ask("Reply", Page=page, Lease=self._lease_s, **{f"Level{slot}": LEVEL_PCT})
            await asyncio.sleep(SETTLE_S)
            reply = await self._ask(Page=page, Lease=self._lease_s)
            level_pct = reply[f"Applied{slot}"]
            hint = " (it may refuse a low or hot cell)" * (not level_pct)
            _expect(level_pct in (LEVEL_PCT, 100), f"cell {cell + 1} reports {level_pct:g} % for {LEVEL_PCT} %{hint}")
            _expect(not reply[f"Applied{other}"], f"bleeding cell {cell + 1} also bled its neighbour")
            await asyncio.sleep(SETTLE_S + self._probe.timeout_s)
            _expect(not (await self._ask(Page=page))[f"Applied{slot}"], f"cell {cell + 1} stays on at level 0")
            levels.add(level_pct)
        return "a switched resistor, on and off" if levels == {100} else f"it follows {LEVEL_PCT} % and 0 %"

    async def regulation(self) -> str | None:
        if not self._identity.get("RegulatesBleed"):
            return None
        is_single = cell_pages(self._identity["CellCount"], self._identity["TemperatureCount"]) == 1
        _expect(is_single and self._identity["CellCount"] == 1, "only a node of one cell and temperature may regulate")
        page = self._probe.codec.bleed_page()
        if not page or page.base_id + self._node in RESERVED_IDS or not self._probe.listen_for(page.name, self._node):
            return "not tried, as the DBC lacks CellBleed, or its ID is reserved or another device's"
        try:
            await self._expect_no_current("when asked for none: is its MOSFET shorted?")
            seen = [await self._check_regulates_to(wanted_a) for wanted_a in BLEED_CURRENTS_A]
            await asyncio.sleep(self._lease_s)
            await self._expect_no_current(f"after its lease of {self._lease_s:g} s")
        finally:
            self._probe.poll(self.kind, self._node, "CellBleed")
        return ", ".join(seen)

    async def _expect_no_current(self, when: str) -> None:
        first = await self._ask("Bleed")
        await asyncio.sleep(SETTLE_S)
        await self._ask("Bleed")
        await asyncio.sleep(CURRENT_PERIOD_S)
        current_a = (await self._ask("Bleed"))["BleedCurrent"]
        _expect(first["BleedState"] == BleedState.OFF, f"its regulator runs {when}")
        _expect(current_a is not None, "it has no reading of its bleed current")
        _expect(current_a < BLEED_NOISE_A, f"{current_a:.3f} A flows {when}")

    async def _check_regulates_to(self, wanted_a: float) -> str:
        level_a, level_b = bleed.levels_for(wanted_a)
        # The last reply has the mean since the one before, by when the current must have settled.
        for wait_s in (0, bleed.SETTLE_S / 2, bleed.SETTLE_S / 2, SETTLE_S):
            await asyncio.sleep(wait_s)
            reply = await self._ask("Bleed", LevelA=level_a, LevelB=level_b, Lease=self._lease_s)
        state, current_a = reply["BleedState"], reply["BleedCurrent"] or 0.0
        text = f"{current_a:.3f} A for {wanted_a:g} A"
        limit = {BleedState.POWER_LIMITED: " (its power limit)", BleedState.FULLY_ON: " (fully on)"}.get(state, "")
        _expect(limit or state == BleedState.REGULATING, f"{text}: it does not bleed (it may refuse a low or hot cell)")
        _expect(current_a >= BLEED_NOISE_A, f"{text}: is its bleed path open?")
        error = current_a / wanted_a - 1
        _expect(error <= BLEED_TOLERANCE and (limit or error >= -BLEED_TOLERANCE), f"{text}, which is over 10 % out")
        return text + limit

    async def lease_expiry(self) -> str:
        await self._ask(LevelA=LEVEL_PCT, Lease=self._lease_s)
        await asyncio.sleep(0.8 * self._lease_s)
        await self._ask("Identity", Lease=self._lease_s)  # This must renew nothing.
        await asyncio.sleep(0.2 * self._lease_s + SETTLE_S + self._probe.timeout_s)
        reply = await self._ask(Lease=self._lease_s)  # This also turns a faulty node off.
        _expect(not reply["AppliedA"], f"still bleeding after its lease of {self._lease_s:g} s")
        return f"off after a lease of {self._lease_s:g} s"


class PackChecks(NodeChecks):
    """The fan output stands in for the relays, which may be wired to something."""

    kind, current_reply = "Pack", "PackReply"

    async def _command(self, fan: bool, wait_s: float) -> Values:
        self._probe.send("RelayCommand", self._node, {"Fan": fan, "Lease": self._lease_s})
        await asyncio.sleep(wait_s)
        return await self._ask()

    async def ranges(self) -> str:
        reply = await self._ask()
        lines, remark = await self._lines()
        closed = [name for name, value in (reply | lines).items() if name.endswith("Applied") and value]
        _expect(not closed, f"{', '.join(closed)} is on with no master")
        current = "no current sensor" if reply["Current"] is None else f"{reply['Current']:+.2f} A"
        return f"every output is off; {current}; {remark}"

    async def _lines(self) -> tuple[Values, str]:
        """The PackLines page, and what it says. A node may lack it, since most packs do not need it."""
        if not self._probe.listen_for("PackLines", self._node):
            return {}, "PackLines was not asked for, as the DBC lacks it or another device has its ID"
        lines = await self._probe.ask(self.kind, self._node, "PackLines")
        if not lines:
            return {}, "no PackLines page, so it cannot serve a negative contactor, a key or a plug"
        _expect(lines["Sequence"] == lines["Asked"], "PackLines does not echo Sequence")
        states = [f"{name} {words.get(lines[signal], 'has no reading')}" for signal, (name, words) in INPUTS.items()]
        return lines, ", ".join(states)

    async def applied_level(self) -> str:
        for fan in (True, False):
            reply = await self._command(fan, SETTLE_S)
            _expect(reply["FanApplied"] == fan, "FanApplied does not follow the command")
            _expect(reply["Armed"], "not armed by a command with every relay open")
        return "the fan follows its command, and the node arms"

    async def lease_expiry(self) -> str:
        reply = await self._command(True, self._lease_s + SETTLE_S + self._probe.timeout_s)
        await self._command(False, 0)
        _expect(not reply["FanApplied"], f"the fan is still on after its lease of {self._lease_s:g} s")
        _expect(not reply["Armed"], "still armed after its lease ran out")
        return f"off and disarmed after a lease of {self._lease_s:g} s"
