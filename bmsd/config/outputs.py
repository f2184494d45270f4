"""Outputs by rule, such as a heater or a generator's start, and the pack's ceiling and floor."""

import difflib
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from bmsd.config.base import Table, require
from bmsd.config.hardware import Line
from bmsd.signals import BY_NAME

MAX_OUTPUTS, MAX_CONDITIONS, MAX_NAME_LENGTH = 16, 8, 64
MAX_TIME_S = 7 * 86_400
SOC_HYSTERESIS_PCT = 2.0
MIN_SOC_WINDOW_PCT = 5.0


def _known_signal(name: str) -> str:
    names = list(BY_NAME)
    close = difflib.get_close_matches(name.lower()[:MAX_NAME_LENGTH], names, n=1)
    require(name in names, "", f"did you mean {close[0]}?" if close else f"use one of {', '.join(names)}")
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
    on_below: float | None = None
    off_above: float | None = None
    on_above: float | None = None
    off_below: float | None = None
    only_if: Annotated[list[Condition], Field(max_length=MAX_CONDITIONS)] = Field(default=[])
    runs_in_faults: bool = False
    min_run_s: Seconds | None = None
    max_run_s: Seconds | None = None
    rest_s: Seconds | None = None
    gpio: Line = None
    active_low: bool = False
    node_spare: bool = False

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
    min_pct: Annotated[float, Field(ge=0, lt=100)] = 0
    full_every_days: Annotated[float, Field(ge=0, le=3650)] = 14

    @model_validator(mode="after")
    def _leave_room(self) -> Self:
        remedy = f"use at least {MIN_SOC_WINDOW_PCT:g} less than max_pct ({self.max_pct:g})"
        require(self.max_pct - self.min_pct >= MIN_SOC_WINDOW_PCT, "min_pct", remedy)
        return self
