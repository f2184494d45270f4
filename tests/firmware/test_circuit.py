"""The netlist in ngspice: against the MOSFET's data sheet, against the emulator's model, and with no one driving it."""

import re
import subprocess

import pytest

from tests.firmware import circuit
from tests.firmware.boards import ROOT
from tests.firmware.circuit import BleedStage

NETLIST = (ROOT / "firmware/circuit/bleed.cir").read_text()
UNDRIVEN = {"pa6_ohm": 1e12}


def ngspice(commands, netlist=NETLIST, **parameters):
    """The values that the commands print or measure, by name."""
    for name, value in parameters.items():
        netlist, count = re.subn(rf"(?m)^\.param {name} = .*$", f".param {name} = {value}", netlist)
        assert count == 1
    deck = "\n".join(
        [netlist.partition(".control")[0], ".control", "set num_threads=1", *commands, "quit", ".endc", ".end"]
    )
    done = subprocess.run(["ngspice", "-b", "-n"], input=deck, capture_output=True, text=True, timeout=120, check=True)
    return {name: float(value) for name, value in re.findall(r"(?m)^(\w+) *= *(\S+e[-+]\d+)", done.stdout)}


def drain_a(gate_v, drain_v, junction_c=25):
    """Of the MOSFET alone."""
    models = NETLIST.partition("\nVcell")[0]
    bench = f"\nVg g 0 {-gate_v}\nVd d 0 {-drain_v}\nM1 d g 0 NDP6020P temp={junction_c}\n"
    return ngspice(["op", "let drain_a = i(Vd)", "print drain_a"], models + bench)["drain_a"]


def test_the_mosfet_has_its_data_sheets_typical_figures():
    assert drain_a(0.7, 0.7) == pytest.approx(250e-6, rel=0.1)
    assert drain_a(0.54, 0.54, junction_c=125) < 250e-6 < drain_a(0.59, 0.59, junction_c=125)  # 0.56 V
    for gate_v, current_a, on_ohm in [(4.5, 12, 0.041), (2.7, 10, 0.059), (2.5, 10, 0.064)]:
        assert drain_a(gate_v, current_a * on_ohm) == pytest.approx(current_a, rel=0.1)
    assert drain_a(2.2, 5) < 12 < drain_a(2.3, 5)
    assert (drain_a(2.3, 5) - drain_a(2.2, 5)) / 0.1 == pytest.approx(14, rel=0.1)


@pytest.mark.parametrize(
    ("cell_v", "threshold_v", "junction_c", "duty"),
    [
        (4.2, 0.4, 25, 0.15),
        (4.2, 0.4, 100, 0.22),
        (3.6, 0.7, 60, 0.30),
        (3.0, 1.0, 25, 0.52),
        (4.2, 2.2, 25, 0.57),
        (3.0, 2.2, 25, 0.99),
    ],
)
def test_the_emulators_model_agrees_with_ngspice_and_the_ripple_is_low(
    cell_v, threshold_v, junction_c, duty, monkeypatch
):
    spice = ngspice(
        [
            "tran 5u 24m",
            "let drive = v(cell) - v(gate)",
            "meas tran rising_v find drive at=3m",
            "meas tran bleed_a avg i(Vbleed) from=23m to=24m",
            "meas tran ripple_a pp i(Vbleed) from=23.8m to=24m",
            "meas tran sense_v avg v(pa3) from=23m to=24m",
        ],
        cell_v=cell_v,
        threshold_v=threshold_v,
        junction_c=junction_c,
        duty=duty,
    )
    monkeypatch.setattr(circuit, "KELVIN_PER_W", 0)
    stage = BleedStage(threshold_v, junction_c)
    stage.run(0.003, cell_v, duty)
    assert stage.drive_v == pytest.approx(spice["rising_v"], rel=0.05)
    stage.run(0.0205, cell_v, duty)
    assert spice["bleed_a"] > 0.03
    assert stage.current_a == pytest.approx(spice["bleed_a"], rel=0.03, abs=0.005)
    assert spice["sense_v"] == pytest.approx(spice["bleed_a"] * circuit.SHUNT_OHM, rel=0.01)
    assert spice["ripple_a"] < 0.03 * spice["bleed_a"]


@pytest.mark.parametrize("junction_c", [25, 125])
@pytest.mark.parametrize(
    "chip",
    [UNDRIVEN | {"supply_ohm": 1e12}, UNDRIVEN, UNDRIVEN | {"pa6_leak_a": 10e-6}],
    ids=["unpowered", "in reset", "a floating pin that leaks"],
)
def test_nothing_is_bled_unless_the_chip_drives_the_dac(chip, junction_c):
    """With the fullest cell and the lowest threshold, both at rest and as the cell is plugged in."""
    worst = {"cell_v": 4.2, "threshold_v": 0.4, "junction_c": junction_c} | chip
    assert abs(ngspice(["op", "let bleed_a = i(Vbleed)", "print bleed_a"], **worst)["bleed_a"]) < 10e-6
    plugged = NETLIST.replace("Vcell cell 0 {cell_v}", "Vcell cell 0 pwl(0 0 10u {cell_v})")
    assert ngspice(["tran 5u 5m", "meas tran peak_a max i(Vbleed) from=20u"], plugged, **worst)["peak_a"] < 10e-6
