"""The keys of a device that the user's own DBC describes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from bmsd.config.base import require
from bmsd.config.device import Device, Kind
from bmsd.paths import SHIPPED

MIN_SEND_PERIOD_MS, MAX_SEND_PERIOD_MS = 10, 10_000
MAX_CONSTANT = 10**15  # A float holds every whole number up to here.

Signal = Annotated[str, Field(max_length=200)]  # "Message.Signal"
NameOrNumber = Annotated[str, Field(max_length=200)] | Annotated[float, Field(ge=-MAX_CONSTANT, le=MAX_CONSTANT)]


class Dbc(Device):
    """Any device that broadcasts or listens, described by the user's own DBC."""

    dbc: Annotated[Path, Field(strict=False)]
    """A DBC file of up to 2,000,000 bytes, or the name of one that bmsd ships, such as `"orion"`."""
    cells: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])
    """The signals of the cells' voltages, from the negative end."""
    temperatures: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])
    """The signals of the temperatures."""
    current: Signal | None = None
    pack_voltage: Signal | None = None
    load_voltage: Signal | None = None
    """Each of these is the signal of that reading."""
    isolation: Signal | None = None
    """The signal of the isolation resistance, in ohm, kOhm or MOhm. Its range must reach past 500 Ω/V on both sides.
    Naming it turns that sensor on."""
    interlock: Signal | None = None
    """The signal of the interlock. Naming it turns that sensor on."""
    interlock_closed: NameOrNumber | None = None
    """The value that means closed, as a number or by its name in the DBC. Any other value means open."""
    counters: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])
    """Signals that count frames. A frame whose counter has not moved is ignored, and the device has no readings unless
    one of them moves."""
    errors: Annotated[list[Signal], Field(max_length=1024)] = Field(default=[])
    """Signals that flag an error. While one is not 0, its message has no readings."""
    send: Annotated[dict[Signal, NameOrNumber], Field(max_length=512)] = Field(default={})
    """What fills each signal that bmsd sends, as in `"Status.Soc" = "soc_pct"`."""
    send_period_ms: Annotated[int, Field(ge=MIN_SEND_PERIOD_MS, le=MAX_SEND_PERIOD_MS)] | None = None
    """One period for all the messages that bmsd sends. Default: each one's `GenMsgCycleTime`."""

    BITRATE = None

    @property
    def signals(self) -> dict[Kind, list[str]]:
        singles: dict[Kind, str | None]
        singles = {"current": self.current, "pack_voltage": self.pack_voltage, "load_voltage": self.load_voltage}
        singles |= {"isolation": self.isolation, "interlock": self.interlock}
        signals: dict[Kind, list[str]] = {"cells": self.cells, "temperatures": self.temperatures}
        signals |= {kind: [name] for kind, name in singles.items() if name}
        return {kind: names for kind, names in signals.items() if names}

    @property
    def cell_count(self) -> int:
        return len(self.cells)

    @property
    def addresses(self) -> Sequence[int | str]:
        return self.cells[:1]

    @property
    def temperature_count(self) -> int:
        return len(self.temperatures)

    @property
    def supplies(self) -> list[Kind]:
        return list(self.signals)

    @field_validator("dbc")
    @classmethod
    def _beside_the_config_or_shipped(cls, path: Path, info: ValidationInfo) -> Path:
        own = Path((info.context or {}).get("folder", ""), path)
        shipped = {file.stem: file for file in (SHIPPED / "dbc").glob("*.dbc")}.get(str(path))
        return shipped if shipped and not own.is_file() else own

    @field_validator("send", mode="before")
    @classmethod
    def _by_full_name(cls, given: Any) -> dict[str, Any]:
        """TOML reads Message.Signal, with no quotes, as a table for each message."""
        require(isinstance(given, dict), "", "write this as a table")
        send = {}
        for key, entry in given.items():
            sources = (
                {f"{key}.{signal}": entry[signal] for signal in entry} if isinstance(entry, dict) else {key: entry}
            )
            for name, source in sources.items():
                is_number = type(source) in (int, float) and abs(source) <= MAX_CONSTANT
                remedy = f'give {name} a name in quotes, such as "soc_pct", or a number of up to 15 digits'
                require(is_number or isinstance(source, str), "", remedy)
                require(name not in send, "", f"{name} is filled twice; remove one")
                send[name] = source
        return send

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        remedy = (
            'say which signal is which reading, as in cells = ["Cells.Voltage1", "Cells.Voltage2"], or what to send'
        )
        require(self.signals or self.send, "dbc", remedy)
        for key in ("counters", "errors", "max_age_s"):
            require(self.signals or not getattr(self, key), key, "this device has no readings; remove it")
        has_closed_value = self.interlock_closed is not None
        remedy = "give the value of the interlock's signal that means closed, as a number or by its name in the DBC"
        require(has_closed_value or not self.interlock, "interlock_closed", remedy)
        require(self.interlock or not has_closed_value, "interlock", "name the signal, or remove interlock_closed")
        require(self.send or not self.send_period_ms, "send_period_ms", "this device has no send table; remove it")
        return self
