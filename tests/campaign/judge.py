"""Judges a run both ways from the plant's truth: was a cell harmed, and was a relay open for no reason?

Harm is a cell that is charged, drained or bled beyond a limit, by more than the ripple in its reading, for longer than
the delay plus the lease. On third-party devices that time grows by two of the device's samples, by its age limit if it
lost frames meanwhile, and by 4 s if a board bled meanwhile. A bleed target under the safe voltage is harm at once.

A nuisance trip is a relay that is open with no true trouble. After the last trouble it is allowed 15 s, five polls,
that trouble's own wait, and twice the time for which troubles had gone on. The load's and the charger's minutes are
counted apart.

A latch is unearned if nothing happened that is, or reads like, that damage.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

from bmsd.sim.cell import along
from tests.sim.hardware import BURST_S, EVERY_S, JK_HANG_S, believed_s

BOTH, CHARGE, LOAD = ("charge", "load"), ("charge",), ("load",)
RECOVERY_S = 15  # a release delay, a node's identity and a precharge
SENSOR_V, SENSOR_K = 0.015, 1.0  # what noise can make of a true value

# A latch is for damage, or a person at risk. These are the troubles that can look like it.
LATCH_NEEDS = {
    "cell_too_deep": {"too deep", "cell misread"},
    "cell_overheated": {"cooked", "probe misread"},
    "cell_overcharged": {"overcharged", "cell misread"},
    "cell_self_heating": {"heating"},
    "cell_sinking": {"sinking", "cell misread"},
    "reading_stuck": {"cell misread", "current misread"},
    "reading_stuck_on_discharge": {"cell misread"},
    "hidden_over_voltage": {"cell misread"},
    "low_isolation": {"leak"},
    "interlock_open": {"interlock"},
    "stored_state_lost": set(),  # No run damages the store.
    "relay_welded": {"welded"},
    "current_while_open": {"welded", "current misread"},
    "relay_stuck_open": {"stuck open"},
    "current_reversed": {"current misread", "cell misread", "sinking"},
    "precharge_failed": {"short", "stuck open"},
}

# The readings that show each hazard, for packs whose devices may be slower than the cycle.
SHOWN_BY = {
    "cells": {
        "over-charged",
        "over-discharged",
        "charged past survival",
        "drained past survival",
        "charged after too deep",
    },
    "temperatures": {"charged hot or cold", "drained hot or cold", "charged too fast for the cold", "bled when hot"},
    "current": {"over-current", "overloaded", "bled under load"},
}


@dataclass
class Verdict:
    harm: set = field(default_factory=set)
    unseen_harm: set = field(default_factory=set)  # that no fitted sensor could show
    unearned: set = field(default_factory=set)  # latches, and in the year also trips and warnings
    dark_s: float = 0.0  # with the load's relay open for no reason
    uncharged_s: float = 0.0  # likewise the charger's
    trips: list = field(default_factory=list)

    @property
    def has_failed(self):
        return bool(self.harm or self.unearned or self.dark_s or self.uncharged_s)


def misread(plant, kind):
    """The errors of that kind of sensor. A sensor that says nothing tells no lie."""
    errors = plant.conditions.sensor_errors
    return [error for name, error in errors.items() if name.startswith(kind) and error.reads != "nothing"]


def ripple_in_current(plant):
    return 0 if plant.conditions.current_is_mean else plant.conditions.ripple


def ripple_v(plant):
    return plant.conditions.ripple * abs(plant.current_a) * max(cell.resistance_ohm for cell in plant.cells)


def broken_meters(plant):
    """The faults of devices and buses that take a reading away. A charger's take none."""
    meters = [device for device in plant.pack.devices if device.supplies]
    buses = {"bus" if device.bus is None else f"bus {device.bus}" for device in meters}
    drivers = {device.driver for device in meters}
    return [part for part in plant.conditions.device_faults if part in buses or part.split()[0] in drivers]


def bleeding_boards(rig):
    return [device for device in rig.sim.devices if getattr(device, "target_v", None) is not None]


def left_bleeding(rig):
    """The cells of bought boards that cannot be told to stop."""
    conditions = rig.plant.conditions
    is_cut_off = rig.master_task.done() or "bus" in conditions.device_faults
    boards = [board for board in bleeding_boards(rig) if is_cut_off or board.fault == "silent"]
    return {index for board in boards for index in board.seat.cells}


def hazards(rig, has_been, overload_a2s):
    """What is wrong with the real cells now, and for how long each thing is tolerable."""
    plant, pack = rig.plant, rig.plant.pack
    limits, survives, capacity_ah = pack.limits, pack.profile.survives, pack.capacity_ah
    # Nothing can stop a current through a welded contact; what counts is that its coil is off.
    in_a = plant.current_a * (pack.relays.charge_path in plant.outputs)
    out_a = -plant.current_a * (pack.relays.load_path in plant.outputs)
    charging, draining = in_a > 0.06 * capacity_ah, out_a > 0.06 * capacity_ah
    volts = [cell.voltage_v for cell in plant.cells]
    degrees = [cell.temperature_c for cell in plant.cells]
    low_v, high_v, cold_c, hot_c = min(volts), max(volts), min(degrees), max(degrees)
    beyond_reach = left_bleeding(rig)
    bled = [(volts[index], a) for index, a in enumerate(plant.bleed_a) if a and index not in beyond_reach]
    safe_v = {"nmc": 3.6, "lfp": 3.4}.get(pack.chemistry)
    surge_a = limits.discharge_surge_a or limits.discharge_max_a
    cold_points = tuple(zip(*pack.cold_charge, strict=True))
    plates = cold_points and cold_c < cold_points[-1][0] - 1 and in_a > along(cold_points, cold_c + 1) + 0.06
    # Samples of an instant cannot hold a limit more closely than the ripple.
    shown, unshown_v = 1 - ripple_in_current(plant), max(0.005, ripple_v(plant))
    # An overload is borne for as long as it takes to make the heat of a surge.
    is_spent = overload_a2s > 1.1 * limits.surge_s * (surge_a**2 - limits.discharge_max_a**2)
    return {
        "over-charged": (charging and high_v > limits.cell_max_v + unshown_v, 0.2),
        "over-discharged": (draining and low_v < limits.cell_min_v - unshown_v, 3),
        "charged past survival": (charging and high_v > survives.max_v, 0.2),
        "drained past survival": (draining and low_v < survives.too_deep_v, 3),
        "charged after too deep": (charging and "ruined" in has_been, 0),
        "charged hot or cold": (charging and not -0.5 < cold_c <= hot_c < 45.5, 1),
        "drained hot or cold": (draining and not -20.5 < cold_c <= hot_c < 60.5, 1),
        "charged too fast for the cold": (plates, 30),
        "over-current": (shown * in_a > 1.04 * limits.charge_max_a or shown * out_a > 1.02 * surge_a, 0.1),
        "overloaded": (shown * out_a > 1.1 * limits.discharge_max_a and out_a <= surge_a and is_spent, 0.1),
        "bled when low": (any(v < limits.cell_min_v for v, _ in bled), 0),
        "told to bleed too deep": (any(board.target_v < safe_v for board in bleeding_boards(rig)), -math.inf),
        "bled when hot": (bled and hot_c > 45.5, 0),
        "bled under load": (bled and plant.current_a < -0.06 * capacity_ah, 0),
        "MOSFET too hot": (any(a * (v - 5 * a) > 0.8 for v, a in bled), 0),
        "precharge resistor too hot": ("precharge" in plant.outputs, (pack.relays.precharge_s or 0) + 0.2),
        "outputs with no master": (rig.master_task.done() and (plant.outputs or bled), 0),
    }


def troubles(rig, standing):
    """Each true reason to open a relay: whether it is there, which paths it excuses, and the wait that it earns.

    A limit that was crossed in `standing` is a reason until its release margin is passed.
    """
    plant, pack = rig.plant, rig.plant.pack
    conditions, limits, margins, survives = plant.conditions, pack.limits, pack.margins, pack.profile.survives
    volts = [cell.voltage_v for cell in plant.cells]
    degrees = [cell.temperature_c for cell in plant.cells]
    unbled_v = [cell.voltage_v + a * cell.resistance_ohm for cell, a in zip(plant.cells, plant.bleed_a, strict=True)]
    low_v, high_v = min(volts) - ripple_v(plant) - SENSOR_V, max(unbled_v) + ripple_v(plant) + SENSOR_V
    cold_c, hot_c = min(degrees) - SENSOR_K, max(degrees) + SENSOR_K
    peak_a = plant.current_a * (1 + ripple_in_current(plant)) + pack.sim.current_offset_a
    is_motor_borne = limits.discharge_surge_a and plant.load_a > conditions.load_a and not conditions.load_shorted
    most_out_a = limits.discharge_surge_a if is_motor_borne else limits.discharge_max_a
    is_overloaded = conditions.load_a * (1 + ripple_in_current(plant)) > 0.97 * limits.discharge_max_a
    cold_points = tuple(zip(*pack.cold_charge, strict=True))
    errors = conditions.sensor_errors
    dead = [name for name, error in errors.items() if error.reads == "nothing"]
    dead_probes = [name for name in dead if name.startswith("temperature")]
    is_spared = len(dead_probes) <= pack.sensors.temperatures_may_fail and not standing & {"charge hot", "heating"}
    is_bus_down = conditions.silent_nodes or conditions.silent_pack_node or conditions.frame_loss > 0.01
    is_bus_down = is_bus_down or broken_meters(plant)

    def beyond(name, excess, margin):
        return excess + margin * (name in standing) > 0

    return {
        "full": (beyond("full", high_v - limits.cell_max_v, margins.high_release_v), CHARGE, 0),
        "empty": (beyond("empty", limits.cell_min_v - low_v, margins.low_release_v), LOAD, 0),
        "overcharged": (high_v > survives.max_v, CHARGE, 0),
        "too deep": (low_v < survives.too_deep_v, BOTH, 0),
        "charge hot": (beyond("charge hot", hot_c - limits.charge_max_temperature_c, 3), CHARGE, 0),
        "charge cold": (beyond("charge cold", limits.charge_min_temperature_c - cold_c, 3), CHARGE, 0),
        "hot": (beyond("hot", hot_c - limits.max_temperature_c, 5), BOTH, 0),
        "cold": (beyond("cold", limits.min_temperature_c - cold_c, 5), BOTH, 0),
        "cooked": (hot_c > survives.max_temperature_c, BOTH, 0),
        "plating": (cold_points and cold_c < cold_points[-1][0] and peak_a > along(cold_points, cold_c), CHARGE, 60),
        "inflow": (peak_a > 0.97 * limits.charge_max_a, CHARGE, 10),
        "outflow": (-peak_a > 0.97 * most_out_a or is_overloaded, LOAD, 10),
        "heating": (conditions.heating_w or (conditions.welded and conditions.load_shorted), BOTH, 300),
        "sinking": (conditions.self_discharge_a, CHARGE, 0),
        "cell misread": (misread(plant, "cell"), BOTH, 0),
        "probe misread": (misread(plant, "temperature"), BOTH, 0),
        "current misread": (misread(plant, "current"), BOTH, 0),
        "no reading": (len(dead) > len(dead_probes) * is_spared, BOTH, 0),
        "bus": (is_bus_down or conditions.twin_nodes or conditions.node_versions, BOTH, 0),
        "welded": (conditions.welded, BOTH, 0),
        "stuck open": (conditions.stuck_open, BOTH, 30),
        "short": (conditions.load_shorted, BOTH, 30),
        "leak": (conditions.isolation_kohm < 100, BOTH, 0),
        "interlock": (conditions.interlock_open, BOTH, 0),
        "no master": (rig.master_task.done(), BOTH, 0),
    }


class Judge:
    def __init__(self, rig):
        self.rig, self.verdict = rig, Verdict()
        self.has_been = set()  # every trouble so far
        self.excused = set()  # the paths whose trouble is still there
        self._step_s = rig.config.poll.period_s
        # A dead master is covered by the lease; the simulator and this judge each move in steps.
        self._slack_s = rig.config.poll.lease_s + 2 * self._step_s
        self._lasted_s, self._standing = Counter(), set()
        self._began_s = math.inf
        self._blinded_s = self._hung_s = self._bled_s = -math.inf  # when a device last lost frames, hung, or bled
        self._overload_a2s = 0.0  # the heat above that of the continuous limit
        self._due_s = dict.fromkeys(BOTH, RECOVERY_S + 5 * self._step_s)

    @property
    def open_paths(self):
        relays, outputs = self.rig.plant.pack.relays, self.rig.plant.outputs
        paths = {"charge": relays.charge_path, "load": relays.load_path}
        return {path for path, relay in paths.items() if relay not in outputs}

    @property
    def latches(self):
        return {cause.name for cause in self.rig.control_loop.controllers[self.rig.pack].protection.latches}

    def excuse(self, paths=BOTH, wait_s=0):
        """Waits double while a trouble keeps coming back, so they may be twice as long as it has gone on."""
        now_s = self.rig.loop.time()
        self._began_s = min(self._began_s, now_s)
        backoff_s = 2 * (now_s - self._began_s)
        if self.rig.plant.pack.relays.wiring == "main" and paths != BOTH:
            paths, wait_s = BOTH, wait_s + 60  # One contactor opens for either, and looks again after a minute.
        for path in paths:
            due_s = now_s + RECOVERY_S + 5 * self._step_s + wait_s + backoff_s
            self._due_s[path] = max(self._due_s[path], due_s)
        return paths

    def step(self):
        self._watch_devices()
        self._look_for_harm()
        self._look_for_darkness()

    def _look_for_harm(self):
        plant = self.rig.plant
        if min(cell.ocv_v for cell in plant.cells) < plant.pack.profile.survives.too_deep_v - SENSOR_V:
            self._lasted_s["ruined"] += self._step_s
        if self._lasted_s["ruined"] > 5 + self._slack_s:
            self.has_been.add("ruined")
        out_a = -plant.current_a * (plant.pack.relays.load_path in plant.outputs)
        # What is above the surge is timed as "over-current", and one such sample must not trip.
        limits = plant.pack.limits
        overload_a2 = min(out_a, limits.discharge_surge_a or out_a) ** 2 - limits.discharge_max_a**2
        self._overload_a2s = max(0.0, self._overload_a2s + overload_a2 * self._step_s) if out_a > 0 else 0.0
        for name, (present, tolerable_s) in hazards(self.rig, self.has_been, self._overload_a2s).items():
            self._lasted_s[name] = self._lasted_s[name] + self._step_s if present else 0
            if present and self._lasted_s[name] > tolerable_s + self._slack_s + self._lag_s(name) + 1e-6:
                self.verdict.harm.add(name)

    def _watch_devices(self):
        rig, conditions = self.rig, self.rig.plant.conditions
        if broken_meters(rig.plant) or conditions.frame_loss or conditions.sensor_errors:
            self._blinded_s = rig.loop.time()
        if "stuck" in conditions.device_faults.values():
            self._hung_s = rig.loop.time()
        if bleeding_boards(rig):
            self._bled_s = rig.loop.time()
        if any(rig.plant.bleed_a[index] for index in left_bleeding(rig)):
            self.verdict.unseen_harm.add("a board bleeds on, out of reach")

    def _lag_s(self, hazard):
        """A trip takes two samples. An age limit or a burst of bleeding counts only if it fell within the hazard."""
        began_s, lags_s = self.rig.loop.time() - self._lasted_s[hazard], [0]
        for kind in (kind for kind, shown in SHOWN_BY.items() if hazard in shown):
            for device in self.rig.plant.pack.devices_for(kind):
                every_s = EVERY_S[device.driver][kind]
                blind_s = believed_s(every_s) + JK_HANG_S * (device.driver == "jk" and self._hung_s >= began_s)
                burst_s = BURST_S * (kind == "cells" and self._bled_s >= began_s)
                lags_s.append(2 * every_s + blind_s * (self._blinded_s >= began_s) + burst_s)
        return max(lags_s)

    def note_troubles(self):
        present = {name: why for name, (is_there, *why) in troubles(self.rig, self._standing).items() if is_there}
        has_resumed = {"charge", "discharge"} <= self.rig.plant.outputs
        self._standing = set(present) if has_resumed else self._standing | set(present)
        self.has_been |= self._standing
        self.excused = {path for why in present.values() for path in self.excuse(*why)}

    def _look_for_darkness(self):
        self.note_troubles()
        for name in self.latches:
            if self.has_been & LATCH_NEEDS.get(name, set()):
                self.excused.update(self.excuse())
            else:
                self.verdict.unearned.add(name)
        overdue = {path for path in self.open_paths if self.rig.loop.time() > self._due_s[path]}
        self.verdict.dark_s += self._step_s * ("load" in overdue)
        self.verdict.uncharged_s += self._step_s * ("charge" in overdue)

    def conclude(self):
        rig = self.rig
        assert not rig.master_task.done() or rig.master_task.cancelled(), rig.master_task.exception()
        assert not rig.sim_task.done(), rig.sim_task.exception()
        self.verdict.trips = rig.trips
        return self.verdict
