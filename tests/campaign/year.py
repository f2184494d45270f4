"""A year of a noisy house with a healthy pack, which must raise nothing that the weather or the host did not earn.

A year of frames would take hours. So the core is handed the simulator's readings directly, and polls are skipped
while nothing moves, as a solver lengthens its step.

The poll is 2 s, and up to 29 polls in 30 are skipped. `--longest-step 2` skips none.

The pack has 100 Ah, and stands in a garage at -6 to 34 °C. The house has seasons, clouds, appliances, motor starts of
110 A, 20 % ripple, 2 mV of noise and a current offset of 0.8 A. A frame is lost for good every four hours, and the host
stalls for 1 to 30 s every other day. The cells differ by 6 % in capacity, from 0.8 to 1.5 in resistance, and from 1 to
3 % a month in self-discharge.

Cold earns its own warning and trip, and so does a stall. A motor that takes the pack near a limit earns that limit's
warning, as does an empty pack whose self-discharge alone takes a cell there. Anything else fails the year.

The current reading is a mean, as the protocol asks. With `--instant-current` the ripple reaches it, and the year fails:
charging at the limit raises `charge_over_current` and `cold_charge_over_current`, and `current_mismatch` warns.
"""

import math
import random
import tomllib
from collections import defaultdict

from bmsd.config.root import Config
from bmsd.core.control.battery import Battery
from bmsd.core.system import System
from bmsd.core.types import Readings
from bmsd.paths import SHIPPED
from bmsd.sim.cell import along
from bmsd.sim.inverter import SimInverter
from bmsd.sim.plant import Plant
from bmsd.sim.sensors import Sensors
from bmsd.sim.wire import Wire
from tests.campaign.judge import SENSOR_K, Verdict

DAY_S, PERIOD_S, LONGEST_STEP_S = 86_400, 2.0, 60.0
STEP_V, LANDING_STEP_V = 0.005, 0.001  # the most that a cell should move in a step, and in one near the floor
CELLS = {"lfp": 16, "nmc": 14}
RECOVERY_S = 60
READING_ERROR_V = 0.01  # the gain error, and three and a half deviations of the noise
MEAN_GAPS_S = {"appliance": 2400, "cloud": 1800, "motor": 7200, "lost frame": 14_400, "stall": 2 * DAY_S}


def house_config(chemistry, draw, limits, conditions):
    """The shipped home battery with a sensor for the pack's voltage, and cells that are no two alike."""
    document = tomllib.loads((SHIPPED / "config" / "home-storage.toml").read_text())
    pack, cells = document["packs"]["main"], CELLS[chemistry]

    def spread(low, high):
        return [draw.uniform(low, high) for _ in range(cells)]

    pack |= {"chemistry": chemistry, "cells": cells, "nodes": [{"id": 1, "cells": cells, "temperatures": 4}]}
    pack["sensors"] |= {"pack_voltage": True}
    pack["limits"] |= limits
    pack["sim"] |= {
        "steps": [],
        "seed": draw.randrange(1 << 30),
        "soc_pct": spread(48, 52),
        "capacity_scale": spread(0.96, 1.02),
        "resistance_scale": spread(0.8, 1.5),
        "gain_error_pct": spread(-0.1, 0.1),
        "self_discharge_a": dict(enumerate(spread(0.001, 0.004), 1)),  # 1 to 3 % a month
        "noise_mv": 2,
        "ripple": 0.2,
        "current_offset_a": draw.choice([-0.8, 0.8]),
        "sensor_errors": {"pack voltage": {"gain": 1.004, "noise": 0.03}, "current": {"gain": 1.01}},
        "motor_s": 1,
        "motor_every_s": 1,  # The house says when.
    } | conditions
    return Config.model_validate(document | {"poll": {"period_ms": round(1000 * PERIOD_S)}})


def summer(now_s):
    """From -1 at midwinter to 1 at midsummer."""
    return -math.cos(math.tau * (now_s / DAY_S + 10) / 365)


def garage_c(now_s):
    """From -6 °C on a winter's morning to 34 °C on a summer's afternoon."""
    days = now_s / DAY_S
    return 14 + 12 * summer(now_s) + 3 * math.sin(math.tau * days / 9.3) - 5 * math.cos(math.tau * (days - 0.2))


def clear_sky_w(now_s):
    daylight_h, from_noon_h = 12 + 4 * summer(now_s), now_s / 3600 % 24 - 12
    is_day = abs(from_noon_h) < daylight_h / 2
    return is_day * (2600 + 1200 * summer(now_s)) * math.cos(math.pi * from_noon_h / daylight_h)


def read_directly(sensors, **more):
    """What one node with four probes and a pack node would report, with no frames."""
    cells = range(len(sensors.plant.cells))
    return Readings(
        cell_v=[round(sensors.cell_v(index), 3) for index in cells],
        temperature_c=[round(sensors.temperature_c(probe, probe * len(cells) // 4), 1) for probe in range(4)],
        current_a=round(sensors.current_a(), 2),
        bleed_pct=sensors.plant.bleed_pct,
        pack_v=sensors.pack_v(),
        load_v=sensors.load_v(),
        **more,
    )


class House:
    def __init__(self, chemistry, seed, first_day, longest_step_s, limits, conditions):
        self.draw = random.Random(seed)
        config = house_config(chemistry, self.draw, limits, conditions)
        self.plant, self.system = Plant(config.packs["main"]), System(config)
        self.sensors = Sensors(self.plant)
        self.inverter = SimInverter(config.inverter, [self.plant], Wire().attach())
        self.battery = Battery(config.inverter, {"main": self.system.controllers["main"].control})
        self.verdict, self.now_s = Verdict(), first_day * DAY_S
        self.lease_s, self.longest_step_s = config.poll.lease_s, longest_step_s
        self.step_s, self.sun_share, self.appliance_w = PERIOD_S, 1.0, 0.0
        self.due_s = {name: self.next_s(name) for name in MEAN_GAPS_S}
        self.earned_s = defaultdict(lambda: -math.inf, boot=self.now_s)  # when each last was
        self.close_watch_s = self.now_s + RECOVERY_S  # until when no poll is skipped
        self.motor_ends_s = -math.inf
        self.polls, self.charged_ah = 0, 0.0
        for cell in self.plant.cells:
            cell.temperature_c = garage_c(self.now_s)

    def next_s(self, event):
        return self.now_s + LONGEST_STEP_S + self.draw.expovariate(1 / MEAN_GAPS_S[event])

    def happens(self, event):
        if self.now_s < self.due_s[event]:
            return False
        self.due_s[event] = self.next_s(event)
        return True

    def watch_closely(self, polls):
        self.close_watch_s = max(self.close_watch_s, self.now_s + polls * PERIOD_S)

    def poll(self):
        readings = self.read()
        decision = self.system.step({"main": readings}, self.now_s)["main"]
        state = self.battery.step({"main": decision}, self.step_s)
        self.inverter.hear((state.charge_limit_v, state.charge_limit_a, state.discharge_limit_a))
        if decision.outputs != self.plant.outputs and (decision.outputs ^ self.plant.outputs) != {"fan"}:
            self.watch_closely(5)
        self.plant.outputs, self.plant.bleed_pct = decision.outputs, list(decision.bleed_pct)
        if self.system.controllers["main"].protection.prefailed:
            self.watch_closely(4)  # A delay is not to run out between two polls.
        self.judge(decision.events)
        self.live()
        self.polls += 1

    def read(self):
        late_s = 0.0
        if self.happens("stall"):
            late_s = self.stall(self.draw.choice([1, 3, 7, 30]))
        readings = read_directly(self.sensors, outputs_armed=late_s + PERIOD_S < self.lease_s, late_s=late_s)
        if self.happens("lost frame"):  # and its repeat
            first = 2 * self.draw.randrange(len(readings.cell_v) // 2)
            readings.cell_v[first : first + 2] = None, None
            self.watch_closely(4)
        return readings

    def stall(self, duration_s):
        leased_s = min(duration_s, self.lease_s - PERIOD_S)
        self.advance(leased_s)
        if duration_s > leased_s:
            self.plant.outputs, self.plant.bleed_pct = frozenset(), [0] * len(self.plant.cells)
            self.plant.solve()
            self.advance(duration_s - leased_s)
            self.earned_s["trip", "outputs_dropped"] = self.now_s
        if duration_s > PERIOD_S:
            self.earned_s["warning", "late_cycle"] = self.now_s
        if duration_s > self.lease_s / 2:
            self.earned_s["trip", "late_cycle"] = self.now_s
        self.watch_closely(10)
        return duration_s

    def live(self):
        """The house and the weather, until the next poll."""
        plant, draw = self.plant, self.draw
        if self.happens("appliance"):
            self.appliance_w = draw.choice([0, 0, 0, 0, 0, 100, 100, 300, 2000 * draw.random()])
        if self.happens("cloud"):
            self.sun_share = draw.choice([0.05, 0.2, 0.6 + 0.4 * summer(self.now_s), 1])
        # The inverter passes a motor's start to the battery whatever the limit, unless it has gone over to the grid.
        if self.happens("motor") and self.inverter.limits[2] > 90:
            self.motor_ends_s = self.now_s + draw.choice([1, 2]) * PERIOD_S
            self.watch_closely(4)
        motor_a = 110 * (self.now_s < self.motor_ends_s)
        plant.conditions = plant.conditions.model_copy(update={"ambient_c": garage_c(self.now_s), "motor_a": motor_a})

        step_s = PERIOD_S if self.now_s < self.close_watch_s else min(2 * self.step_s, self.longest_step_s)
        surplus_w = self.sun_share * clear_sky_w(self.now_s) - 120 - self.appliance_w
        self.inverter.convert(surplus_w, step_s)
        plant.solve()
        self.step_s = step_s = max(PERIOD_S, min(step_s, self.calm_s()))
        self.advance(step_s)

    def calm_s(self):
        """For how long the present current moves no cell by more than a step allows."""
        cells, pick = self.plant.cells, max if self.plant.current_a > 0 else min
        cell = pick(cells, key=lambda cell: cell.soc)
        ahead = cell.soc + cell.current_a * self.longest_step_s / 3600 / cell.capacity_ah
        step_v = LANDING_STEP_V if cell.voltage_v < self.plant.pack.floor_v + 0.08 else STEP_V
        return self.longest_step_s * step_v / max(abs(along(cell.kind.ocv, ahead) - cell.ocv_v), step_v)

    def advance(self, elapsed_s):
        self.charged_ah += max(0.0, self.plant.current_a) * elapsed_s / 3600
        self.now_s += elapsed_s
        self.plant.advance(elapsed_s)
        self.plant.solve()

    def judge(self, events):
        plant, verdict, earned_s, now_s = self.plant, self.verdict, self.earned_s, self.now_s
        limits = plant.pack.limits
        volts = [cell.voltage_v for cell in plant.cells]
        cold_c = min(cell.temperature_c for cell in plant.cells)
        if cold_c < limits.charge_min_temperature_c + 2 + SENSOR_K:
            earned_s["warning", "charge_under_temperature"] = now_s
        if cold_c < limits.charge_min_temperature_c + SENSOR_K:
            earned_s["trip", "charge_under_temperature"] = now_s
        if cold_c < limits.charge_min_temperature_c + 3 + SENSOR_K:
            earned_s["too cold to release"] = now_s
        if plant.conditions.motor_a and -plant.current_a > 0.92 * limits.discharge_max_a:
            earned_s["warning", "discharge_over_current"] = now_s
        above_warning_v = min(volts) - limits.cell_min_v - plant.pack.margins.low_warning_v
        # An empty pack that winter keeps from charging sinks to the warning in two days, with nothing drawn.
        has_drained_itself = plant.current_a == 0 and above_warning_v < READING_ERROR_V
        if has_drained_itself or (plant.conditions.motor_a and above_warning_v < 0.05):
            earned_s["warning", "cell_under_voltage"] = now_s
        for event in events:
            is_earned = now_s - earned_s[event.kind, event.name] <= RECOVERY_S
            if event.kind == "latch" or (event.kind in ("trip", "warning") and not is_earned):
                verdict.unearned.add(f"day {now_s / DAY_S:.3f}: {event.kind} {event.name}: {event.text}")
            if event.kind in ("trip", "latch"):
                verdict.trips.append(event.name)

        if max(volts) > limits.cell_max_v or min(volts) < limits.cell_min_v:
            verdict.harm.add("beyond a voltage limit")
        if cold_c < limits.charge_min_temperature_c - SENSOR_K and plant.current_a > plant.pack.deadband_a:
            verdict.harm.add("charged frozen")
        if now_s - max(earned_s["trip", "late_cycle"], earned_s["boot"]) > RECOVERY_S:
            is_cold = now_s - earned_s["too cold to release"] <= 20 * 60  # A wait may back off to a quarter hour.
            verdict.dark_s += self.step_s * ("discharge" not in plant.outputs)
            verdict.uncharged_s += self.step_s * ("charge" not in plant.outputs and not is_cold)


def run(chemistry, seed=0, first_day=0, days=365, longest_step_s=LONGEST_STEP_S, limits=None, **conditions):
    house = House(chemistry, seed, first_day, longest_step_s, limits or {}, conditions)
    while house.now_s < (first_day + days) * DAY_S:
        house.poll()
    return house
