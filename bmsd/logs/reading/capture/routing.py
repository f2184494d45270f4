"""Decides whose each captured frame is. A capture may have several buses, under other names than the config's."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from bmsd.config.device import Device
from bmsd.config.root import Config
from bmsd.devices.driver import Driver
from bmsd.devices.nodes.driver import NodeDriver
from bmsd.devices.third_party.jk import CHARGER_COMMAND_ID
from bmsd.devices.third_party.listener import Listener
from bmsd.devices.third_party.registry import third_party_drivers
from bmsd.errors import UserError
from bmsd.logs.reading.capture.node_detection import NodeDetector
from bmsd.logs.reading.formats.can.frame import Frame
from bmsd.logs.reading.source import Source

MAX_CHANNELS = 64
LOOK_AHEAD_LEASES, MAX_FRAMES_AHEAD = 2, 50_000
NODES = "bmsd's own nodes"
REMEDY = "choose one with --channel, or give each bus of the config its channel in the capture"


@dataclass(slots=True)
class Route:
    """Where the frames with one ID on one channel go."""

    is_for_nodes: bool = False
    devices: list[Driver] = field(default_factory=list)
    claimant: "_ConfiguredDevice | None" = None


@dataclass(slots=True, eq=False)
class _ConfiguredDevice:
    """A configured device, and the channels on which it was heard."""

    device: Device
    driver: Driver
    is_wanted: bool  # Another pack's device only keeps its frames from being taken for this pack's.
    named_channel: str
    heard: defaultdict[str, set[int]] = field(default_factory=lambda: defaultdict(set))  # IDs, by channel

    @property
    def name(self) -> str:
        return f"the {self.device.driver}" + (f" of bus {self.device.bus}" if self.device.bus else "")

    @property
    def is_where_named(self) -> bool:
        return self.named_channel in self.heard

    def may_have_sent(self, frame: Frame) -> bool:
        if not isinstance(self.driver, Listener):
            return frame.id != CHARGER_COMMAND_ID  # A JK sends that too, so it does not show where the charger is.
        rx = self.driver.received.get(frame.id)
        return rx is not None and self.driver.is_valid(rx, frame.data)


class Router:
    """Looks a little ahead, so that it knows who is on which channel by the time that their first frames are due."""

    def __init__(self, source: Source, config: Config, pack: str, as_sent: bool) -> None:
        self._source, self._config, self._pack = source, config, pack
        self._members: list[_ConfiguredDevice] = []
        self._members_by_id: dict[int, list[_ConfiguredDevice]] = {}
        for device, driver in third_party_drivers(config, as_sent):
            is_wanted = any(device is each for each in config.packs[pack].devices)
            self._members.append(
                member := _ConfiguredDevice(device, driver, is_wanted, str(config.bus(device.bus).channel))
            )
            for frame_id in driver.frame_ids:
                self._members_by_id.setdefault(frame_id, []).append(member)
        ours = NodeDriver(config) if config.has_nodes else None
        if ours:
            ours.give_way([i for member in self._members if member.device.bus is None for i in member.driver.frame_ids])
        self._node_detector = NodeDetector(ours.nodes if ours else [])
        self._wanted = [member for member in self._members if member.is_wanted]
        self.drivers = [member.driver for member in self._wanted]
        self._chosen: dict[_ConfiguredDevice | None, str] = {}  # The chosen channels. The key None is for the nodes.
        self._routes: dict[tuple[str, int], Route] = {}
        self._needs_new_plan = False

    def routed(self, frames: Iterable[Frame]) -> Iterator[tuple[Frame, Route]]:
        """Every frame from the first that has an ID of the pack's. The others tell the time."""
        device_ids = {frame_id for driver in self.drivers for frame_id in driver.frame_ids}
        nobody, count, has_begun = Route(), 0, False
        for frame in self._surveyed(frames):
            if self._needs_new_plan:
                self._plan()
            route = self._routes.get((frame.channel, frame.id), nobody)
            count += 1
            has_begun = has_begun or route.is_for_nodes or frame.id in device_ids
            if has_begun:
                yield frame, route
        if not has_begun:
            raise UserError(
                f"{self._source.name}: none of its {count:,} frames is to or from a device of pack {self._pack}; "
                "bmsd scan --capture shows what it has"
            )
        self._note_the_absent()

    def _surveyed(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        ahead: deque[Frame] = deque()
        ahead_s, channels = LOOK_AHEAD_LEASES * self._config.poll.lease_s, set()
        for frame in frames:
            channels.add(frame.channel)
            if len(channels) > MAX_CHANNELS:
                raise self._source.error(f"more than {MAX_CHANNELS} channels; choose one with --channel")
            self._needs_new_plan |= self._node_detector.hear(frame)
            for member in self._members_by_id.get(frame.id, ()):
                if frame.id not in member.heard.get(frame.channel, ()) and member.may_have_sent(frame):
                    member.heard[frame.channel].add(frame.id)
                    self._needs_new_plan = True
            ahead.append(frame)
            while frame.time_s - ahead[0].time_s > ahead_s or len(ahead) > MAX_FRAMES_AHEAD:
                yield ahead.popleft()
        yield from ahead

    def _plan(self) -> None:
        """The nodes have first claim to an ID, then the devices that are on the channel that the config names."""
        self._routes = {}
        self._needs_new_plan = False
        self._route_nodes()
        for member in sorted(self._members, key=lambda member: not member.is_where_named):
            if member.is_wanted or member.is_where_named:
                self._route_device(member)

    def _route_nodes(self) -> None:
        channel = self._choose(None, str(self._config.can.channel), self._node_detector.channels)
        if channel is None:
            return
        for frame_id, node in self._node_detector.owners.items():
            is_contested = any(member.device.bus is None for member in self._members_by_id.get(frame_id, ()))
            if node in self._node_detector.nodes[channel] or not is_contested:
                self._routes[channel, frame_id] = Route(is_for_nodes=True)

    def _route_device(self, member: _ConfiguredDevice) -> None:
        free = {
            channel: [frame_id for frame_id in heard if not self._is_taken(channel, frame_id, member)]
            for channel, heard in member.heard.items()
            if member.is_wanted or channel == member.named_channel
        }
        channel = self._choose(member, member.named_channel, [channel for channel in free if free[channel]])
        if channel is None:
            return
        for frame_id in free[channel]:
            route = self._routes.setdefault((channel, frame_id), Route(claimant=member))
            if route.claimant and route.claimant.device.bus != member.device.bus:
                raise UserError(
                    f"{self._source.name}: channel {channel} may have {route.claimant.name} or {member.name}; "
                    "give each bus of the config its channel in the capture"
                )
            if member.is_wanted:
                route.devices.append(member.driver)

    def _is_taken(self, channel: str, frame_id: int, member: _ConfiguredDevice) -> bool:
        route = self._routes.get((channel, frame_id), Route())
        other = route.claimant
        return route.is_for_nodes or bool(other and other.named_channel == channel != member.named_channel)

    def _choose(self, member: _ConfiguredDevice | None, named: str, channels: Collection[str]) -> str | None:
        """The channel that the config names, or else the only one. A choice is final, since rows already used it."""
        candidates = {named} if named in channels else set(channels)
        if candidates and member in self._chosen:
            candidates.add(self._chosen[member])
        if len(candidates) > 1:
            first, second, *_ = sorted(candidates)
            whose = member.name if member else NODES
            raise UserError(f"{self._source.name}: channels {first} and {second} both have frames of {whose}; {REMEDY}")
        return self._chosen.setdefault(member, candidates.pop()) if candidates else None

    def _note_the_absent(self) -> None:
        absent = [member.name for member in self._wanted if member not in self._chosen and member.device.supplies]
        pack = self._config.packs[self._pack]
        if None not in self._chosen and (pack.cell_nodes or pack.has_pack_node):
            absent.append(NODES)
        if absent:
            self._source.note(f"has nothing from {' or '.join(dict.fromkeys(absent))}, whose readings are missing")
