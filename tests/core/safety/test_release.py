"""Every fault that does not latch can release in the state that it leaves the pack in.

Each is tripped by real readings on a random pack. Its outside cause then ends, and the pack carries only the current
that its relays let through. The cells come to rest at another voltage than before, as they do after any load.
"""

import random

import pytest

from bmsd.core.curves import interpolate
from bmsd.core.safety.actuators import Equipment
from bmsd.core.safety.faults import fault_table
from bmsd.core.types import BOTH
from tests.core.safety.timeline import Timeline, pack_of
from tests.support import Bench, config_of, names

pytestmark = pytest.mark.many_cycles

CAPACITY_AH = 100
SENSORS = dict.fromkeys(["pack_voltage", "load_voltage", "interlock", "relay_feedback"], True) | {
    "interlock_latches": False,
    "probes": [{"temperature": 3, "role": "fuse", "max_temperature_c": 90}],
}
SETTINGS = {
    "capacity_ah": CAPACITY_AH,
    "sensors": SENSORS,
    "limits": {"cold_charge": [{"temperature_c": 10, "c_rate": 0.1}]},
}
LONGEST_WAIT_S = 900 + 1800  # the longest release delay, and then the longest wait of a single contactor


class Installation:
    """A healthy pack whose relays obey, unless a disturbance says otherwise."""

    def __init__(self, chemistry, cells, wiring, soc_pct, strings=1):
        relays = {"wiring": wiring, "precharge_s": 2}
        settings = SETTINGS | {"chemistry": chemistry, "cells": cells, "strings": strings, "relays": relays}
        self.pack = pack_of(**settings)
        self.rest_at(soc_pct)
        self.line = Timeline({"current_a": None} | self.cells(), True, {"period_ms": 1000}, self.cell_v, **settings)
        self.run_until(self.is_running)

    def rest_at(self, soc_pct):
        model = self.pack.profile.model
        self.cell_v = interpolate(model.ocv_soc_pct, model.ocv_v, soc_pct)

    def is_running(self):
        return not self.line.faults and self.line.outputs >= BOTH and "precharge" not in self.line.outputs

    def cells(self, first=None, second=None):
        return {"cell_v": [first or self.cell_v, second or self.cell_v] + [self.cell_v] * (self.pack.all_cells - 2)}

    def step(self, seconds, changes):
        outputs, relays = self.line.outputs, self.pack.relays
        self.line.equipment = changes.pop("equipment", Equipment())
        values = self.cells() | {"temperature_c": [25.0] * 3, "current_a": 0.0} | changes
        if (relays.charge_path if (values["current_a"] or 0) > 0 else relays.load_path) not in outputs:
            values["current_a"] = values["current_a"] and 0.0
        pack_v = sum(values["cell_v"]) / self.pack.strings
        healthy = self.line.healthy | {
            "pack_v": pack_v,
            "load_v": pack_v if outputs & {relays.load_path, "precharge"} else 0.0,
            "contacts_closed": {relay: relay in outputs for relay in relays.fitted},
            "outputs_armed": True,
            "bleed_pct": (),
        }
        self.line.after(seconds, **healthy | values)

    def run_until(self, condition, disturbance=lambda _pack, _time_s: {}, limit_s=LONGEST_WAIT_S):
        """Samples grow further apart, since most of a long wait is only waiting."""
        time_s = 0.0
        while not condition():
            assert time_s < limit_s, self.line.faults
            step_s = 1.0 if time_s < 60 or "precharge" in self.line.outputs else 30.0
            time_s += step_s
            self.step(step_s, disturbance(self, time_s))


def at(temperature_c, **more):
    return {"temperature_c": [temperature_c, temperature_c, min(temperature_c, 25.0)]} | more


def limit(installation, name):
    return getattr(installation.pack.limits, name)


# What the installation does to trip each fault, by the time since it began
DISTURBANCES = {
    "cell_over_voltage": lambda it, _: it.cells(limit(it, "cell_max_v") + 0.01) | {"current_a": 5.0},
    "cell_under_voltage": lambda it, _: it.cells(limit(it, "cell_min_v") - 0.01) | {"current_a": -5.0},
    "over_temperature": lambda it, _: at(limit(it, "max_temperature_c") + 1),
    "under_temperature": lambda it, _: at(limit(it, "min_temperature_c") - 1),
    "charge_over_temperature": lambda it, _: at(limit(it, "charge_max_temperature_c") + 1),
    "charge_under_temperature": lambda it, _: at(limit(it, "charge_min_temperature_c") - 1),
    "part_over_temperature": lambda *_: {"temperature_c": [25.0, 25.0, 95.0]},
    "temperature_runaway": lambda _, time_s: at(10 + time_s / 2),
    "charge_over_current": lambda it, _: {"current_a": 1.2 * limit(it, "charge_max_a")},
    "discharge_over_current": lambda it, _: {"current_a": -1.2 * limit(it, "discharge_max_a")},
    "cold_charge_over_current": lambda *_: at(8.0, current_a=0.3 * CAPACITY_AH),
    "charge_without_rise": lambda *_: {"current_a": 0.5 * CAPACITY_AH},
    "charge_limit_ignored": lambda *_: {"current_a": 20.0, "equipment": Equipment(inverter_limit_a=0.0)},
    "missing_reading": lambda *_: {"current_a": None},
    "implausible_reading": lambda it, _: it.cells(9.0),
    "loose_sense_wire": lambda it, _: it.cells(it.cell_v - 0.25, it.cell_v + 0.25),
    "cell_sum_mismatch": lambda it, _: {"pack_v": 0.8 * it.pack.cells * it.cell_v},
    "string_mismatch": lambda it, _: it.cells(it.cell_v + 0.3, it.cell_v + 0.3),
    "interlock_open": lambda *_: {"interlock_closed": False},
    "late_cycle": lambda *_: {"late_s": 10.0},
    "outputs_dropped": lambda *_: {"outputs_armed": False},
    "balancer_stuck": lambda *_: {"bleed_pct": [50]},
    "relay_stuck_open": lambda it, _: {"contacts_closed": dict.fromkeys(it.pack.relays.fitted, False)},
    "precharge_failed": lambda _, time_s: {"interlock_closed": time_s > 3, "load_v": 0.0},
}
# Only a driver can see these, and it looks afresh in every cycle, whatever the relays do.
FROM_DRIVERS = (
    "node_lost",
    "duplicate_node_id",
    "wrong_protocol",
    "firmware_too_old",
    "wrong_cell_count",
    "needs_calibration",
    "second_master",
    "gpio_failed",
    "balancer_shorted",
)
DISTURBANCES |= {name: lambda *_, name=name: {"findings": {name: {"node 1": 1.0}}} for name in FROM_DRIVERS}


def releasing_faults():
    config = config_of(sensors=SENSORS)
    return [
        rule.name for rule in fault_table(config.packs["main"], config.poll) if rule.blocks and rule.latch_after != 1
    ]


@pytest.mark.parametrize("name", releasing_faults())
@pytest.mark.parametrize("wiring", ["separate", "main"])
@pytest.mark.parametrize("chemistry", ["nmc", "lfp", "lto"])
def test_a_fault_that_does_not_latch_releases_once_its_cause_has_ended(name, wiring, chemistry):
    dice = random.Random(name + wiring + chemistry)
    cells, strings = (3, 3) if name == "string_mismatch" else (dice.randint(3, 9), 1)
    installation = Installation(chemistry, cells, wiring, dice.uniform(25, 80), strings)
    line, disturbance = installation.line, DISTURBANCES[name]
    installation.run_until(lambda: name in line.faults, disturbance, limit_s=3 * 3600)
    for _ in range(dice.randint(0, 4)):
        installation.step(1.0, disturbance(installation, 20.0))
    installation.rest_at(dice.uniform(25, 80))
    installation.run_until(installation.is_running)
    assert line.protection.latches == []


def test_a_full_cell_beside_an_empty_one_is_bled_until_the_pack_can_be_charged():
    """Both directions are blocked, so only the bleed can end this."""
    bench, full_v = Bench(), 4.27
    assert names(bench.run(4, cell_v=[full_v, 3.6, 2.9, 3.6])) == {"cell_over_voltage", "cell_under_voltage"}
    for _ in range(600):
        bleed_pct = bench.decision.bleed_pct
        assert not bleed_pct[2]
        full_v -= 0.0005 * bool(bleed_pct[0])
        bench.step(cell_v=[full_v, 3.6, 2.9, 3.6], bleed_pct=bleed_pct)
    assert bench.decision.allowed == {"charge"}
