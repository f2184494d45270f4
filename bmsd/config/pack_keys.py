"""The keys of a pack, and the defaults that depend on other keys."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo, field_validator

from bmsd.config.balancing import Balancing, Transfer
from bmsd.config.base import SettingError, Table, require
from bmsd.config.cell_model import CellModel
from bmsd.config.charging import Charging
from bmsd.config.chemistry import CHEMISTRIES, chemistry_named
from bmsd.config.custom_device import Dbc
from bmsd.config.device import MAX_DEVICES, Device
from bmsd.config.devices import device_of
from bmsd.config.document import load
from bmsd.config.estimation import Estimation
from bmsd.config.hardware import MAX_NODE_ID, MAX_PACK_NODE_ID, RELAYS, Calibration, Gpio, Node, Relays, Sensors
from bmsd.config.limits import Delays, Limits, check_limits, with_defaults
from bmsd.config.outputs import MAX_OUTPUTS, Output, SocLimits, check_output_name
from bmsd.config.sim import Sim
from bmsd.config.vehicle import Vehicle
from bmsd.errors import UserError

MAX_CELLS, MAX_STRINGS = 1024, 32

AnyDevice = Annotated[SerializeAsAny[Device], BeforeValidator(device_of)]


class PackKeys(Table):
    """One `[packs.NAME]` table."""

    chemistry: str
    """The cells' chemistry, which gives the default limits."""
    cells: Annotated[int, Field(ge=1, le=MAX_CELLS)]
    """The number of cells in series."""
    strings: Annotated[int, Field(ge=1, le=MAX_STRINGS)] = 1
    """The number of equal strings in parallel, behind one contactor and one current sensor."""
    capacity_ah: Annotated[float, Field(ge=0.001, le=100_000)]
    """The capacity of the whole pack: that of one cell or parallel group, times `strings`."""
    model: CellModel | None = None
    """A cell model that `bmsd fit` wrote. Default: the chemistry's."""
    nodes: Annotated[list[Node], Field(min_length=1, max_length=MAX_NODE_ID)] | None = None
    """bmsd's own cell nodes, listed from the negative end. Default: one node a cell, with IDs from 1, unless a device
    has cells."""
    pack_node: Annotated[int, Field(ge=1, le=MAX_PACK_NODE_ID)] = 1
    """The ID of the node that measures the current and drives the relays."""
    devices: Annotated[list[AnyDevice], Field(max_length=MAX_DEVICES)] = Field(default=[])
    """Third-party devices. Their cells and temperatures are numbered after those of the nodes."""
    limits: Limits = Field(default={}, validate_default=True)
    delays: Delays = Delays()
    balancing: Balancing = Balancing()
    transfer: Transfer | None = None
    charging: Charging | None = None
    calibration: list[Calibration] = Field(default=[])
    estimation: Estimation = Estimation()
    sensors: Sensors = Field(default={}, validate_default=True)
    gpio: Gpio = Gpio()
    relays: Relays = Field(default={}, validate_default=True)
    vehicle: Vehicle | None = None
    soc_limits: SocLimits = SocLimits()
    outputs: Annotated[dict[str, Output], Field(max_length=MAX_OUTPUTS)] = Field(default={})
    """Outputs by rule. A name begins with a letter or a digit, and has no space."""
    sim: Sim = Sim()

    @field_validator("chemistry")
    @classmethod
    def _is_known(cls, name: str) -> str:
        name = name.strip().lower()
        remedy = f"unknown chemistry; use one of {', '.join(CHEMISTRIES)}. LiFePO4 is lfp, and most other Li-ion is nmc"
        require(name in CHEMISTRIES, "", remedy)
        return name

    @field_validator("outputs")
    @classmethod
    def _are_plainly_named(cls, outputs: dict[str, Output]) -> dict[str, Output]:
        for name in outputs:
            check_output_name(name)
        return outputs

    @field_validator("model", mode="before")
    @classmethod
    def _read(cls, name: object, info: ValidationInfo) -> CellModel:
        require(isinstance(name, str), "", "write a file name in quotes")
        folder = (info.context or {}).get("folder", "")
        try:
            model = load(CellModel, Path(folder, str(name)))
        except UserError as error:
            raise SettingError("", str(error)) from None
        remedy = f"this is a model of a {model.chemistry} cell; fit one for this pack's chemistry"
        require(model.chemistry == info.data.get("chemistry", model.chemistry), "", remedy)
        return model

    @field_validator("sensors", mode="before")
    @classmethod
    def _take_up_the_devices_sensors(cls, given: Any, info: ValidationInfo) -> Any:
        """A safety signal that the user has named in a DBC is meant to be acted on."""
        devices = info.data.get("devices", ())
        named = {kind for device in devices if isinstance(device, Dbc) for kind in device.supplies}
        defaults: dict[str, Any] = dict.fromkeys(named & {"isolation", "interlock"}, True)
        if any("current" in device.supplies for device in devices):
            defaults["current"] = "device"
        return defaults | given if isinstance(given, dict) else given

    @field_validator("relays", mode="before")
    @classmethod
    def _follow_the_hardware(cls, given: Any, info: ValidationInfo) -> Any:
        """A whole BMS has its own switches, and a line for a negative contactor shows that there is one."""
        has_switches = any(device.PROTECTS_ITSELF for device in info.data.get("devices", ()))
        lines = info.data.get("gpio", Gpio()).lines
        if has_switches and given == {} and lines.keys().isdisjoint(RELAYS):
            return {"wiring": "none"}
        return {"negative": True} | given if "negative" in lines and isinstance(given, dict) else given

    @field_validator("limits", mode="wrap")
    @classmethod
    def _complete(cls, given: Any, validate: Callable[[Any], Limits], info: ValidationInfo) -> Any:
        if not {"chemistry", "capacity_ah"} <= info.data.keys():
            return None  # The pack is refused already, and its limits have no defaults to stand on.
        require(isinstance(given, dict), "", "write this as a table")
        name = info.data["chemistry"]
        limits = validate(with_defaults(given, chemistry_named(name), info.data["capacity_ah"]))
        check_limits(limits, given, chemistry_named(name), name)
        # This is so that `model_fields_set` is what the user set.
        return Limits.model_construct(set(given), **dict(limits))
