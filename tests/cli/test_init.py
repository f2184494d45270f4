"""`bmsd init`, by flags and on a terminal."""

import os
import pty
import random
import re
import subprocess

import pytest

from bmsd.commission.installation import BOARDS, SELF_PROTECTED, SHUNTS, WHOLE_PACKS
from bmsd.config.load import load_config
from bmsd.config.makes import MAKES
from bmsd.paths import SHIPPED
from tests.support import bmsd_process

HOUSE = "--chemistry lfp --cells 16 --capacity-ah 280"
CAR = "--chemistry nmc --cells 96 --capacity-ah 50"


@pytest.fixture
def init(bmsd, write):
    """The config, which must pass `check` as it is, and with every default and example uncommented."""

    def run(flags):
        status, text, err = bmsd("init", *flags.split())
        assert status == 0, (flags, err)
        uncommented = re.sub(r"^# (\w+ = |\[)", r"\1", text, flags=re.MULTILINE)
        for each in (uncommented, text):
            status, _, err = bmsd("check", "--config", path := write("bmsd.toml", each))
            assert status == 0, (flags, err)
        examples = next(iter(load_config(write("all.toml", uncommented)).packs.values()))
        assert (examples.soc_limits.max_pct, list(examples.outputs)) == (90, ["heater"])
        return load_config(path)

    return run


@pytest.mark.parametrize("device", ["nodes", *BOARDS, *WHOLE_PACKS])
def test_every_sound_combination_passes_check_and_means_what_was_said(device, init):
    pick = random.Random(device).choice
    for _ in range(8):
        is_whole = device in WHOLE_PACKS
        is_high = device == "leaf" or (not is_whole and pick([False, True]))
        cells, strings = (96 if device == "leaf" else 40 if is_high else 14), pick([1, 1, 2, 3])
        is_several = is_whole and strings > 1
        relays = pick(["pack-node"] + ["gpio"] * (not is_several) + ["none"] * 2 * (device in SELF_PROTECTED))
        is_vehicle = relays != "none" and not is_several and pick([False, False, True])
        serves = "vehicle" if is_vehicle else "high voltage" if is_high else "48 V"
        make = pick(["none", *(name for name in MAKES if MAKES[name].serves == serves)])
        flags = f"--device {device} --chemistry nmc --cells {cells} --capacity-ah 50 --strings {strings}"
        flags += f" --relays {relays} --inverter {make}" + " --vehicle" * is_vehicle
        flags += "" if is_whole else f" --current-sensor {pick(['pack-node', *SHUNTS])}"
        fitted = {"negative", "main", "precharge"} if device == "leaf" else set()
        if relays != "none" and device != "leaf":
            contactors, precharge_s = pick(["main", "separate", "both-poles"]), pick([0, 2])
            flags += f" --contactors {contactors} --precharge-s {precharge_s}"
            fitted = {"main": {"main"}, "separate": {"charge", "discharge"}, "both-poles": {"main", "negative"}}
            fitted = fitted[contactors] | ({"precharge"} if precharge_s else set())

        config = init(flags)
        assert sum(pack.capacity_ah for pack in config.packs.values()) == 50 * strings
        assert bool(config.inverter_can) == (make != "none")
        for pack in config.packs.values():
            assert (pack.cells, set(pack.relays.fitted), bool(pack.vehicle)) == (cells, fitted, is_vehicle)
            assert fitted <= (pack.gpio.lines.keys() if relays == "gpio" else pack.node_lines)
            for each in pack.devices:
                assert each.BITRATE in (None, config.bus(each.bus).bitrate)
        assert not config.has_nodes or config.can.bitrate == 500_000


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (f"{HOUSE} --inverter deye", {"dialect": "pylontech"}),
        (f"{HOUSE} --inverter Sofar", {"dialect": "pylontech", "least_current_a": 0.1}),
        (f"{HOUSE} --inverter sma", {"dialect": "sma"}),
        ("--device leaf --capacity-ah 50 --inverter deye-hv", {"dialect": "byd"}),
        (f"{CAR} --inverter sofar-hv", {"dialect": "pylontech-hv", "address": 1}),
    ],
)
def test_a_make_gets_the_dialect_and_settings_of_the_manual(flags, expected, init):
    assert init(flags).inverter.model_dump(exclude_unset=True) == expected | {"channel": "can1"}


def test_a_vehicle_gets_the_gpio_lines_of_the_example_with_its_drive_enable(init):
    config = init(f"{CAR} --device bmw-phev --current-sensor ivt-s --vehicle --inverter zombieverter")
    assert config.packs["main"].gpio.lines == load_config(SHIPPED / "config/vehicle.toml").packs["main"].gpio.lines


def test_a_leaf_with_manganese_cells_gets_the_same_narrow_limits(init):
    nmc, lmo = (init(f"--device leaf --capacity-ah 50 --chemistry {name}").packs["main"] for name in ("nmc", "lmo"))
    assert (lmo.chemistry, lmo.limits) == ("lmo", nmc.limits)


def test_a_leaf_in_a_house_gets_the_currents_and_gpio_lines_of_the_example(init):
    written = init("--device leaf --capacity-ah 50 --inverter deye-hv").packs["main"]
    example = load_config(SHIPPED / "config/leaf-house.toml").packs["main"]
    for key in ("charge_max_a", "discharge_max_a"):
        assert getattr(written.limits, key) == getattr(example.limits, key)
    assert written.gpio.lines == example.gpio.lines


@pytest.mark.parametrize(
    ("flags", "advice", "mended"),
    [
        (f"{CAR} --inverter deye", "use deye-hv", "--inverter deye-hv"),
        (f"{CAR} --inverter sma", "solis-hv", "--inverter solis-hv"),
        (f"{HOUSE} --inverter sofar-hv", "use sofar", "--inverter sofar"),
        (f"{CAR} --device bmw-i3 --current-sensor ivt-s --relays none", "--relays gpio", "--relays gpio"),
        (f"{CAR} --device bmw-phev", "give --current-sensor", "--current-sensor lem-cab"),
        (f"{CAR} --inverter zombieverter", "add --vehicle", "--vehicle"),
        (f"{HOUSE} --device jk --precharge-s 3", "--relays gpio", "--relays gpio"),
        (f"{HOUSE} --device jk --vehicle", "--relays pack-node", "--relays pack-node"),
        (f"{HOUSE} --current-sensor none --inverter deye", "ivt-s", "--current-sensor ivt-s"),
        (f"{CAR} --device leaf --contactors main", "--contactors both-poles", "--contactors both-poles"),
        (f"{CAR} --strings 3 --cells-per-node 1", "raise --cells-per-node", "--cells-per-node 12"),
    ],
)
def test_an_error_writes_nothing_and_its_advice_works(flags, advice, mended, bmsd, init, tmp_path):
    status, _, err = bmsd("init", *flags.split(), "--output", tmp_path / "new.toml")
    assert (status, (tmp_path / "new.toml").exists()) == (1, False)
    assert advice in err
    init(f"{flags} {mended}")


def test_it_never_waits_on_a_pipe():
    with bmsd_process("init", stdin=subprocess.PIPE) as process:
        assert process.wait(60) == 1
        assert "give --chemistry" in process.stderr.read()


def on_a_terminal(typed, *flags):
    ours, theirs = pty.openpty()
    with (
        os.fdopen(ours, "r+b", buffering=0) as terminal,
        bmsd_process("init", *flags, stdin=theirs, stderr=theirs) as process,
    ):
        os.close(theirs)
        terminal.write(typed.encode())
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # This is how a terminal ends.  # noqa: PT012
            while True:
                shown += terminal.read(4096)
        return process.wait(60), process.stdout.read(), shown.decode()


def test_on_a_terminal_it_asks_and_asks_again_after_a_mistake(bmsd):
    first = ["JK", "lfp", "sixteen", "16", "280", "", "no", "solis", "deye-hv", ""]
    second = [""] * 6 + ["deye", ""]
    status, text, shown = on_a_terminal("\n".join(first + second) + "\n\x04")
    assert (status, text) == bmsd("init", *HOUSE.split(), "--device", "jk", "--inverter", "deye")[:2]
    for said in ("not a whole number", "use solis-hv", "deye-hv is for high voltage", "cells [16]: "):
        assert said in shown


def test_the_released_flags_ask_nothing_and_an_end_of_input_writes_nothing(bmsd):
    assert on_a_terminal("\x04", *HOUSE.split()) == bmsd("init", *HOUSE.split())
    assert on_a_terminal("jk\n\x04")[:2] == (1, "")
