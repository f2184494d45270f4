"""Outputs by rule, such as a heater or a generator's start, and the pack's ceiling and floor."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from bmsd.config.base import SettingError, Table, require, suggestion
from bmsd.config.hardware import Line
from bmsd.signals import BY_NAME

MAX_OUTPUTS, MAX_CONDITIONS, MAX_NAME_LENGTH = 16, 8, 64
MAX_TIME_S = 7 * 86_400
SOC_HYSTERESIS_PCT = 2.0
MIN_SOC_WINDOW_PCT = 5.0


def _known_signal(name: str) -> str:
    if name not in BY_NAME:
        raise SettingError("", f"unknown signal; {suggestion(name, BY_NAME)}")
    return name


SignalName = Annotated[str, AfterValidator(_known_signal)]
Seconds = Annotated[float, Field(gt=0, le=MAX_TIME_S)]


def output_key(name: str) -> str:
    """Its name among a pack's outputs. The prefix keeps an output that is called "main" from the contactor."""
    return f"outputs.{name}"


def line_key(role: str) -> str:
    """The key, within its pack, that gives this one of `Pack.gpio_lines`."""
    return f"{role}.gpio" if role.startswith(output_key("")) else f"gpio.{role}"


def check_output_name(name: str) -> None:
    """`bmsd replay` lists the names with spaces between them, and a spreadsheet must not take one for a formula."""
    is_plain = name[:1].isalnum() and name.isprintable() and " " not in name and len(name) <= MAX_NAME_LENGTH
    remedy = f"begin an output's name with a letter or a digit, and use up to {MAX_NAME_LENGTH} characters and no space"
    require(is_plain, "", f"{remedy}; not {name[:80]!r}")


class Condition(Table):
    """One entry of `only_if`."""

    signal: SignalName
    above: float | None = None
    below: float | None = None

    def holds(self, value: float) -> bool:
        return (self.above is None or value > self.above) and (self.below is None or value < self.below)

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        require(self.above is not None or self.below is not None, "", "give above, below or both")
        is_open = self.above is None or self.below is None or self.above < self.below
        require(is_open, "above", "no value is in this range; make it less than below")
        return self


class Output(Table):
    """One `[packs.NAME.outputs.NAME]` table."""

    signal: SignalName
    """The signal that switches the output. A flag counts as 0 or 1."""
    on_below: float | None = None
    """The output turns on when the signal is under this. Give `off_above` with it."""
    off_above: float | None = None
    """The output turns off once the signal has risen to this."""
    on_above: float | None = None
    """The output turns on when the signal is over this. Give `off_below` with it."""
    off_below: float | None = None
    """The output turns off once the signal has fallen to this."""
    only_if: Annotated[list[Condition], Field(max_length=MAX_CONDITIONS)] = Field(default=[])
    """Conditions that must all hold, as in `[{ signal = "soc_pct", above = 20, below = 90 }]`. One bound is enough."""
    runs_in_faults: bool = False
    """Let it run during faults. Otherwise every fault but cold turns it off."""
    min_run_s: Seconds | None = None
    """It stays on for this long, unless a fault, a condition or an unknown signal stops it."""
    max_run_s: Seconds | None = None
    """After running for this long, it rests."""
    rest_s: Seconds | None = None
    """How long it rests. Default: `max_run_s`."""
    gpio: Line = None
    """Its line on the pack's GPIO chip. The pack then needs a `heartbeat` line."""
    active_low: bool = False
    """The line is low while the output is on."""
    node_spare: bool = False
    """It drives the pack node's spare output. With neither this nor `gpio`, the output is only published."""

    @property
    def signals(self) -> list[str]:
        """Every signal that it needs."""
        return [self.signal, *(condition.signal for condition in self.only_if)]

    @property
    def levels(self) -> tuple[float, float]:
        """Where it turns on, and where it turns off."""
        on, off = (self.on_above, self.off_below) if self.on_below is None else (self.on_below, self.off_above)
        assert on is not None
        assert off is not None
        return on, off

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        given = {key for key in ("on_below", "off_above", "on_above", "off_below") if getattr(self, key) is not None}
        is_paired = given in ({"on_below", "off_above"}, {"on_above", "off_below"})
        require(is_paired, "", "give on_below with off_above, or on_above with off_below")
        on, off = self.levels
        if self.on_below is None:
            require(off < on, "off_below", f"use less than on_above ({on:g}), or the output would chatter")
        else:
            require(off > on, "off_above", f"use more than on_below ({on:g}), or the output would chatter")
        remedy = "use no more than max_run_s"
        require((self.min_run_s or 0) <= (self.max_run_s or MAX_TIME_S), "min_run_s", remedy)
        require(self.max_run_s or not self.rest_s, "rest_s", "this is the rest after max_run_s; set that too")
        require(self.gpio is not None or not self.active_low, "active_low", "this is for a GPIO line; set gpio too")
        return self


class SocLimits(Table):
    """The `soc_limits` table: a ceiling and a floor for the state of charge."""

    max_pct: Annotated[float, Field(gt=0, le=100)] = 100
    """The charge limit is zero from this state of charge, until that has fallen by 2 points. 100 means no ceiling."""
    min_pct: Annotated[float, Field(ge=0, lt=100)] = 0
    """The discharge limit is zero from this state of charge, until that has risen by 2 points. Keep it at least 5 under
    `max_pct`."""
    full_every_days: Annotated[float, Field(ge=0, le=3650)] = 14
    """After this many days of running with no full charge, the ceiling lifts until there has been one. 0 means
    never."""

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        remedy = f"use {MIN_SOC_WINDOW_PCT:g} or more; it is in per cent, as in max_pct = 80"
        require(self.max_pct >= MIN_SOC_WINDOW_PCT, "max_pct", remedy)
        remedy = f"use at least {MIN_SOC_WINDOW_PCT:g} less than max_pct ({self.max_pct:g})"
        require(self.max_pct - self.min_pct >= MIN_SOC_WINDOW_PCT, "min_pct", remedy)
        return self
