"""Relays and inputs on GPIO lines, and the heartbeat that lets an external watchdog guard them."""

from pathlib import Path
from typing import Any, Protocol

from bmsd.config.hardware import FIRST_GPIO_CHIP, OUTPUTS, RELAYS, Gpio
from bmsd.config.outputs import line_key
from bmsd.config.pack import Pack
from bmsd.config.root import Config
from bmsd.core.types import Readings, Subject
from bmsd.errors import UserError, install_hint

DEVICES = Path("/dev")
# The labels on a Raspberry Pi 5, a 4, and the earlier ones.
HEADER_LABELS = ("pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835")
PULLED_UP_LINES = (2, 3)  # The header pulls these up for I²C.


def chip_path(settings: Gpio) -> str:
    """The header's number differs between kernels, so it is found by its label."""
    if settings.chip is not None:
        return settings.chip
    return next(filter(_is_pi_header, map(str, sorted(DEVICES.glob("gpiochip*")))), FIRST_GPIO_CHIP)


def pull_up_warning(config: Config) -> str | None:
    lines = [
        f"packs.{name}.{line_key(role)} = {line}"
        for name, pack in config.packs.items()
        for role, line in pack.gpio_lines.items()
        if line in PULLED_UP_LINES and role not in pack.active_low_lines and _is_pi_header(chip_path(pack.gpio))
    ]
    if not lines:
        return None
    return (
        f"{' and '.join(lines)}: a Raspberry Pi pulls GPIO 2 and 3 up, so an output there is on at boot and after a "
        "crash, and an input with a broken wire reads as closed; use another line"
    )


def _is_pi_header(path: str) -> bool:
    try:
        import gpiod

        with gpiod.Chip(path) as chip:
            return chip.get_info().label in HEADER_LABELS
    except (ImportError, OSError, ValueError):  # Taking the lines will say what is wrong.
        return False


class Lines(Protocol):
    """A pack's GPIO lines, or what a simulator puts in their place."""

    def read_into(self, readings: Readings) -> None: ...
    def write(self, outputs: frozenset[str]) -> None: ...
    def close(self) -> None: ...


class GpioLines:
    """A pack's real GPIO lines, through libgpiod."""

    def __init__(self, pack: Pack) -> None:
        """Takes the lines, with every output off."""
        try:
            import gpiod
            from gpiod.line import Bias, Direction, Value
        except ImportError:
            raise UserError(f"GPIO needs the gpio extra; {install_hint('gpio')}") from None

        self._on, self._off = Value.ACTIVE, Value.INACTIVE
        self._chip = chip_path(pack.gpio)
        self._heartbeat = False
        self._inputs = {name: line for name, line in pack.gpio.lines.items() if name not in (*OUTPUTS, "heartbeat")}
        self._outputs = {name: line for name, line in pack.gpio_lines.items() if name not in self._inputs}
        self._failure: str | None = None
        config: dict[Any, Any] = {}
        for name, line in pack.gpio_lines.items():
            active_low = name in pack.active_low_lines
            # An input is pulled to its inactive level, so that a broken wire reads as open.
            pull = Bias.PULL_UP if active_low else Bias.PULL_DOWN
            config[line] = (
                gpiod.LineSettings(Direction.OUTPUT, active_low=active_low, output_value=Value.INACTIVE)
                if name in self._outputs
                else gpiod.LineSettings(Direction.INPUT, active_low=active_low, bias=pull)
            )
        try:
            self._request = gpiod.request_lines(self._chip, config, consumer="bmsd")
        except (OSError, ValueError) as error:
            raise UserError(
                f"{self._chip}: cannot take lines {', '.join(map(str, config))}: {error}. Check with gpioinfo "
                "that they exist and are free, and that this user is in the chip's group"
            ) from None

    def read_into(self, readings: Readings) -> None:
        levels: dict[str, bool | None] = dict.fromkeys(self._inputs)
        try:
            for name, line in self._inputs.items():
                levels[name] = self._request.get_value(line) == self._on
        except OSError as error:
            self._failure = f"{self._chip} cannot be read: {error.strerror}"
        readings.interlock_closed = levels.get("interlock", readings.interlock_closed)
        readings.key_on = levels.get("key", readings.key_on)
        readings.plugged_in = levels.get("plug", readings.plugged_in)
        on_node = readings.contacts_closed
        readings.contacts_closed = {relay: levels.get(f"{relay}_feedback", on_node.get(relay)) for relay in RELAYS}
        if self._failure:
            readings.findings["gpio_failed"] = {Subject(self._failure): None}

    def write(self, outputs: frozenset[str]) -> None:
        """Each call toggles the heartbeat, so the heartbeat stops if the cycle does."""
        self._heartbeat = not self._heartbeat
        self._set(outputs | {"heartbeat"} if self._heartbeat else outputs)

    def close(self) -> None:
        self._set(frozenset())
        self._request.release()

    def _set(self, names: frozenset[str]) -> None:
        levels: Any = {line: self._on if name in names else self._off for name, line in self._outputs.items()}
        try:
            if levels:
                self._request.set_values(levels)
            self._failure = None
        except OSError as error:
            self._failure = f"{self._chip} cannot be driven: {error.strerror}"
