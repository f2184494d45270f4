"""The whole file: the packs, and the bus that they share."""

import difflib
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from bmsd.config.base import Table, require
from bmsd.config.charging import Sharing
from bmsd.config.consistency import consistent
from bmsd.config.devices import Pylontech
from bmsd.config.hardware import FIRST_GPIO_CHIP, MAX_PACK_NODE_ID
from bmsd.config.inverter import SMA_HIGHEST_CHARGE_V, SMA_LOWEST_V, Inverter
from bmsd.config.outputs import line_key
from bmsd.config.pack import MAX_CELLS, Pack
from bmsd.paths import DEFAULT_DBC

MAX_NAME_LENGTH = 64
MAX_BUSES = 8
MAX_PERIOD_MS = 2000  # A lease is five periods, and nodes cap it at 10 s.

ConsistentPack = Annotated[Pack, AfterValidator(consistent)]


class Can(Table):
    """The `[can]` table, or one of `[buses]`. Keys other than `dbc` go to python-can."""

    model_config = ConfigDict(extra="allow")

    interface: str = "socketcan"
    """Any python-can interface."""
    channel: str | int = "can0"
    """The channel of that interface."""
    bitrate: Annotated[int, Field(ge=10_000, le=1_000_000)] = 500_000
    """The bus's bit rate. With SocketCAN the system sets the real rate, and bmsd uses this one to work out the load."""
    dbc: Annotated[Path, Field(strict=False)] = DEFAULT_DBC
    """Your own layout of the frames of bmsd's nodes. Default: the built-in one."""

    @property
    def bus_arguments(self) -> dict[str, Any]:
        # Without ignore_config, python-can merges in whatever can.conf it finds on the machine.
        return self.model_dump(exclude={"dbc"}) | {"ignore_config": True}

    @model_validator(mode="after")
    def _has_no_typo(self) -> Self:
        for key in self.model_extra or ():
            meant = difflib.get_close_matches(key.lower(), Can.model_fields, n=1, cutoff=0.85)
            require(not meant, key, f"unknown key; did you mean {''.join(meant)}?")
        return self

    @field_validator("dbc")
    @classmethod
    def _beside_the_config(cls, path: Path, info: ValidationInfo) -> Path:
        return Path((info.context or {}).get("folder", ""), path)


class Poll(Table):
    """The `[poll]` table: the cycle's period, from which the command timeout, or lease, follows."""

    period_ms: Annotated[int, Field(ge=20, le=MAX_PERIOD_MS)] = 100
    """The time from one cycle to the next. A lease lasts five periods, and at least 1 s."""
    reply_timeout_ms: Annotated[int, Field(ge=1)] | None = None
    """The shortest wait for a node's reply. The wait grows with the measured latency. Default: a tenth of the
    period."""
    latency_ms: Annotated[float, Field(ge=0, le=MAX_PERIOD_MS)] = 0
    """The delay that your adapter or nodes add to each poll. `bmsd check` allows for it."""

    @property
    def period_s(self) -> float:
        return self.period_ms / 1000

    @property
    def reply_timeout_s(self) -> float:
        return (self.reply_timeout_ms or self.period_ms / 10) / 1000

    @property
    def lease_s(self) -> float:
        return max(1.0, 5 * self.period_s)

    @model_validator(mode="after")
    def _leaves_time_to_retry(self) -> Self:
        remedy = f"leave time for a retry: use at most a third of period_ms ({self.period_ms // 3})"
        require(self.reply_timeout_s <= self.period_s / 3, "reply_timeout_ms", remedy)
        return self


class History(Table):
    """The `[history]` table."""

    max_mb: Annotated[float, Field(ge=0, le=100_000)] = 100
    """The most disk space that the history takes. 0 records none."""


class RemoteControl(Table):
    """The `[remote_control]` table. With it, `bmsd serve` may pass on orders that narrow a pack's limits."""

    lasts_s: Annotated[float, Field(ge=1, le=86_400)] = 3600
    """How long a lowered ceiling or current limit lasts, unless it is renewed."""


class Config(Table):
    """A whole config file."""

    packs: Annotated[dict[str, ConsistentPack], Field(min_length=1, max_length=MAX_PACK_NODE_ID)]
    sharing: Sharing | None = None
    inverter: Inverter | None = None
    can: Can = Can()
    buses: Annotated[dict[str, Can], Field(max_length=MAX_BUSES)] = Field(default={})
    poll: Poll = Poll()
    history: History = History()
    remote_control: RemoteControl | None = None

    def bus(self, name: str | None) -> Can:
        """The bus with no name is that of the `[can]` table."""
        return self.can if name is None else self.buses[name]

    @property
    def has_nodes(self) -> bool:
        """Of bmsd's own protocol. They are all on the bus of `[can]`."""
        packs = self.packs.values()
        return any(pack.cell_nodes or pack.has_pack_node or pack.charger_node or pack.transfer for pack in packs)

    @property
    def _packs_use_can(self) -> bool:
        return self.has_nodes or any(device.bus is None for pack in self.packs.values() for device in pack.devices)

    @property
    def uses_can(self) -> bool:
        return self._packs_use_can or bool(self.inverter and not self.inverter_can)

    @property
    def inverter_can(self) -> Can | None:
        """The inverter's bus, if it is not the cells'."""
        inverter = self.inverter
        if not inverter or (inverter.interface, inverter.channel) == (self.can.interface, self.can.channel):
            return None
        return Can(interface=inverter.interface, channel=inverter.channel)

    @model_validator(mode="after")
    def _buses_are_distinct(self) -> Self:
        named = [device.bus for pack in self.packs.values() for device in pack.devices if device.bus is not None]
        for name, pack in self.packs.items():
            for device in pack.devices:
                remedy = f"the {device.driver} is on bus {device.bus!r}; add a [buses.{device.bus}] table for it"
                require(device.bus is None or device.bus in self.buses, f"packs.{name}.devices", remedy)
        owners = {(self.can.interface, self.can.channel): "[can]"} if self.uses_can else {}
        if bus := self.inverter_can:
            owners[bus.interface, bus.channel] = "[inverter], which can share only the bus of [can]"
        for name, bus in self.buses.items():
            is_plain = name.isprintable() and 0 < len(name) <= MAX_NAME_LENGTH and "." not in name
            require(is_plain, "buses", f"name a bus with 1 to {MAX_NAME_LENGTH} printable characters, and no full stop")
            require(name in named, f"buses.{name}", f'no device is on this bus; give one bus = "{name}", or remove it')
            owner = owners.setdefault((bus.interface, bus.channel), f"[buses.{name}]")
            require(owner == f"[buses.{name}]", f"buses.{name}.channel", f"this is the channel of {owner}; use another")
        return self

    @model_validator(mode="after")
    def _pylontechs_are_apart(self) -> Self:
        owners: dict[str | None, str] = {None: "the inverter"} if self.inverter and not self.inverter_can else {}
        for name, pack in self.packs.items():
            for bus in (device.bus for device in pack.devices if isinstance(device, Pylontech)):
                remedy = (
                    "a pylontech battery needs a bus of its own, because its frames carry no address, but "
                    f'{owners.get(bus)} is on {self.bus(bus).channel} too; add bus = "NAME" and a [buses.NAME] table'
                )
                require(bus not in owners, f"packs.{name}.devices", remedy)
                owners[bus] = f"pack {name}"
        return self

    @model_validator(mode="after")
    def _packs_share_the_bus(self) -> Self:
        cells = sum(pack.all_cells for pack in self.packs.values())
        require(cells <= MAX_CELLS, "packs", f"{cells} cells in all; one daemon manages at most {MAX_CELLS}")
        node_owners: dict[int, str] = {}
        pack_node_owners: dict[int, str] = {}
        line_owners: dict[tuple[str, int], str] = {}
        for name, pack in self.packs.items():
            remedy = f"name a pack with 1 to {MAX_NAME_LENGTH} printable characters, not {name[:80]!r}"
            require(name.isprintable() and 0 < len(name) <= MAX_NAME_LENGTH, "packs", remedy)
            for node in pack.cell_nodes:
                example = f"nodes = [{{ id = {max(node_owners, default=0) + 1}, count = {pack.all_cells} }}]"
                remedy = f"node {node.id} is already in pack {node_owners.get(node.id)}; give each node its own ID"
                require(node.id not in node_owners, f"packs.{name}.nodes", f"{remedy}, as in {example}")
                node_owners[node.id] = name
            for role, line in pack.gpio_lines.items():
                owner = line_owners.setdefault((pack.gpio.chip or FIRST_GPIO_CHIP, line), name)
                require(owner == name, f"packs.{name}.{line_key(role)}", f"pack {owner} has this line; use another")
            if not pack.has_pack_node:
                continue
            problem = f"pack node {pack.pack_node} already serves pack {pack_node_owners.get(pack.pack_node)}"
            remedy = f"give each pack its own, as in pack_node = {max(pack_node_owners, default=0) + 1}"
            require(pack.pack_node not in pack_node_owners, f"packs.{name}.pack_node", f"{problem}; {remedy}")
            pack_node_owners[pack.pack_node] = name
        return self

    @model_validator(mode="after")
    def _equipment_is_shared_safely(self) -> Self:
        chargers = [pack.charger_node for pack in self.packs.values() if pack.charger_node]
        balancers = [pack.transfer.node for pack in self.packs.values() if pack.transfer]
        require(len(set(balancers)) == len(balancers), "packs", "give each pack's transfer table its own node")
        if self.sharing and self.sharing.mode == "parallel":
            has_order = self.sharing.charge_order or self.sharing.discharge_order
            require(not has_order, "sharing", "packs in parallel have no order; remove it")
            shapes = {(pack.chemistry, pack.cells) for pack in self.packs.values()}
            listed = ", ".join(f"{name} has {pack.cells} {pack.chemistry}" for name, pack in self.packs.items())
            remedy = (
                f"packs in parallel need the same chemistry and number of cells, but {listed}. "
                "They share one voltage, which would overcharge one or leave another nearly empty"
            )
            require(len(shapes) == 1, "sharing.mode", remedy)
        if not self.sharing or self.sharing.mode == "parallel":
            remedy = "give each pack's charging table its own node, or share the charger one at a time"
            require(len(set(chargers)) == len(chargers), "packs", remedy)
            return self
        for key in ("charge_order", "discharge_order"):
            order = getattr(self.sharing, key)
            remedy = f"name each pack once: {', '.join(self.packs)}"
            require(order is None or sorted(order) == sorted(self.packs), f"sharing.{key}", remedy)
        for name, pack in self.packs.items():
            remedy = "these packs have a charger apart from the load; remove it"
            require(not pack.relays.common_port, f"packs.{name}.relays.common_port", remedy)
            remedy = "a welded switch would join the packs unseen; wire its auxiliary contact and set this to true"
            require(pack.sensors.relay_feedback, f"packs.{name}.sensors.relay_feedback", remedy)
            remedy = "a shared charger needs set points for each pack; add them"
            require(pack.charging, f"packs.{name}.charging", remedy)
        return self

    @model_validator(mode="after")
    def _the_inverter_fits(self) -> Self:
        if not (inverter := self.inverter):
            return self
        is_one_battery = len(self.packs) == 1 or (self.sharing and self.sharing.mode == "parallel")
        require(is_one_battery, "inverter", 'it sees one battery; add a sharing table with mode = "parallel"')
        if not self.inverter_can:
            why = inverter.traits.why_own_bus
            require(not (why and self._packs_use_can), "inverter.channel", f"{why}; give it its own bus")
            require(self.can.bitrate == 500_000, "can.bitrate", "a bus with an inverter on it runs at 500000")
        for name, pack in self.packs.items():
            remedy = "an inverter ends a charge by voltage, which these cells do not allow; remove [inverter]"
            require(pack.profile.charge_ends_by_voltage, f"packs.{name}.chemistry", remedy)
            remedy = "an inverter needs a current sensor; fit one, and name it here"
            require(pack.sensors.current != "none", f"packs.{name}.sensors.current", remedy)
            remedy = "the inverter charges this pack, and bmsd controls only one charger; remove this table"
            require(not pack.charging or inverter.traits.serves == "vehicle", f"packs.{name}.charging", remedy)
            remedy = f"use more than the empty voltage ({pack.floor_v:g}) and at most the full one ({pack.target_v:g})"
            float_v = inverter.float_cell_v
            require(float_v is None or pack.floor_v < float_v <= pack.target_v, "inverter.float_cell_v", remedy)
            empty_v, full_v = pack.cells * pack.floor_v, pack.cells * pack.target_v
            in_range = inverter.dialect != "sma" or SMA_LOWEST_V <= empty_v <= full_v <= SMA_HIGHEST_CHARGE_V
            remedy = f"SMA takes 41 to 63 V, not {empty_v:g} to {full_v:g} V; set cell_empty_v and cell_full_v to suit"
            require(in_range, f"packs.{name}.limits", remedy)
        return self
