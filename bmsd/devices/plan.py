"""The drivers that a config asks for, and whether the bus can carry their frames."""

from bmsd.bus.link import EXTENDED_ID
from bmsd.bus.poll import IN_FLIGHT, MAX_IN_FLIGHT, Window
from bmsd.config.root import MAX_PERIOD_MS, Config
from bmsd.devices.driver import JK_COMMAND, SHARED, Driver
from bmsd.devices.inverters.registry import dialect_for
from bmsd.devices.nodes.driver import NodeDriver
from bmsd.devices.nodes.pace import ROUND_FRACTION, period_ms_for, round_s
from bmsd.devices.ranges import check_values_fit
from bmsd.errors import UserError

REPLY_S = 0.0005  # The protocol allows a node this long to reply.


class BusPlan:
    """The drivers on each bus, checked for clashing IDs and for bus load."""

    def __init__(self, config: Config) -> None:
        self.config = config
        ours = NodeDriver(config) if config.has_nodes else None
        self.nodes = ours.nodes if ours else []
        packs = ours.packs.values() if ours else ()
        self._relay_commands = [pack.relay_command[1] for pack in packs if pack.relay_command]

        # The nodes report first, so that what a device supplies takes the place of theirs.
        self.drivers: list[Driver] = [ours] if ours else []  # The drivers on the bus of [can].
        self.buses: dict[str | None, list[Driver]] = {None: self.drivers} if config.uses_can else {}
        if any(pack.devices for pack in config.packs.values()):
            from bmsd.devices.third_party.registry import third_party_drivers  # A pack of nodes is spared its memory.

            for device, driver in third_party_drivers(config):
                self.buses.setdefault(device.bus, []).append(driver)
        for name, drivers in self.buses.items():
            frame_ids = _checked_ids(config, name, drivers)
            if ours and name is None:
                ours.give_way(frame_ids)
        check_values_fit(config)

    @property
    def load(self) -> float:
        """The fraction of the bus that the nodes take, with worst-case bit stuffing and no retries."""
        if not self.nodes:
            return 0.0
        requests = [self.nodes[0].identity, *(request for node in self.nodes for request in node.requests)]
        bits = sum(request.poll.worst_case_bits + request.reply.worst_case_bits for request in requests)
        bits += sum(message.worst_case_bits for message in self._relay_commands)
        return bits / (self.config.can.bitrate * self.config.poll.period_s)

    @property
    def shortest_period_ms(self) -> int:
        on_the_wire_s = self.config.poll.period_s * self.load
        reply_delays_s = REPLY_S * sum(len(node.requests) for node in self.nodes)
        bounds_s = [on_the_wire_s, (on_the_wire_s + reply_delays_s) / IN_FLIGHT]
        if self.nodes and (latency_s := self.config.poll.latency_ms / 1000):
            bounds_s.append(self._sequential_polls(MAX_IN_FLIGHT) * (self._poll_s + latency_s))
        return period_ms_for(max(bounds_s))

    def room_for_latency_s(self, in_flight: int) -> float:
        """What an adapter, the computer or a slow node may add to each poll before the round is too long."""
        return max(0.0, ROUND_FRACTION * self.config.poll.period_s / self._sequential_polls(in_flight) - self._poll_s)

    @property
    def _poll_s(self) -> float:
        """What a poll and its reply take with no latency, on average."""
        return REPLY_S + self.config.poll.period_s * self.load / sum(len(node.requests) for node in self.nodes)

    def _sequential_polls(self, in_flight: int) -> float:
        """The length of a round, in polls that follow one another."""
        return round_s([(len(node.requests), 1.0) for node in self.nodes], Window(in_flight))

    def check_load(self) -> None:
        period_ms, bitrate, enough_ms = self.config.poll.period_ms, self.config.can.bitrate, self.shortest_period_ms
        if enough_ms <= period_ms:
            return
        remedy = f"set poll.period_ms = {enough_ms}" if enough_ms <= MAX_PERIOD_MS else "raise can.bitrate"
        latency_ms = self.config.poll.latency_ms
        if latency_ms and enough_ms > MAX_PERIOD_MS:
            remedy += " or lower poll.latency_ms"
        latency = f" and {latency_ms:g} ms of latency a poll" if latency_ms else ""
        raise UserError(
            f"poll.period_ms = {period_ms}: these nodes need {self.load:.0%} of {bitrate / 1000:g} kbit/s{latency}, "
            f"and a round of polls must end within {ROUND_FRACTION:.0%} of the period, to leave room for retries; "
            f"{remedy}"
        )


def _checked_ids(config: Config, bus: str | None, drivers: list[Driver]) -> set[int]:
    owners: dict[int, str] = {}
    if bus is None and config.inverter and not config.inverter_can:
        dialect = dialect_for(config.inverter)
        owners = {dialect.frame_id(name): "the inverter" for name in dialect.messages}
    for driver in drivers:
        for frame_id, owner in driver.frame_ids.items():
            other = owners.get(frame_id)
            if other and not (other == owner and owner in (SHARED, JK_COMMAND)):
                raise UserError(
                    f"{other} and {owner} both use ID {frame_id & ~EXTENDED_ID:#x} on {config.bus(bus).channel}; "
                    'move a device to a bus of its own, with bus = "NAME" and a [buses.NAME] table'
                )
        owners |= driver.frame_ids
    return set(owners)
