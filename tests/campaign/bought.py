"""As `sudden`, on bought cell boards, current sensors and chargers, with the relays on GPIO.

Each run has four cells on a random device, a random current sensor, perhaps an Elcon, and up to three buses.
Devices and buses fail, and boards balance.
"""

import random

from tests.campaign.sudden import endure, mended
from tests.sim.hardware import BOARDS, CELL_DEVICES, FAULTS
from tests.support import closed_loop

CAPACITY_AH = 20
TOP_CELL_PCT = {"nmc": [1.5, 3, 50, 97, 100, 101, 103], "lfp": [0.3, 1, 50, 99, 100, 100.3]}
CHARGERS_A, LOADS_A = [0, 8, 18, 60], [0, 0, 4, 36, 60, 120]  # The limits are 20 A and 40 A.


def random_devices(draw):
    name = draw.choice(list(CELL_DEVICES))
    devices = [CELL_DEVICES[name] | ({"balance": draw.random() < 0.6} if name in BOARDS else {})]
    meters = [{"driver": "ivt-s", "byte_order": draw.choice(["big", "little"])}, {"driver": "lem-cab"}]
    if name in BOARDS or draw.random() < 0.3:
        devices.append(draw.choice(meters) | draw.choice([{}, {"bus": "shunt"}]))
    if draw.random() < 0.4:
        devices.append({"driver": "elcon", "bus": "charger"})
    return devices


def random_pack(draw):
    chemistry, devices = draw.choice(list(TOP_CELL_PCT)), random_devices(draw)
    drivers, top_pct = [device["driver"] for device in devices], draw.choice(TOP_CELL_PCT[chemistry])
    wiring, precharge_s = draw.choice(["separate", "main"]), draw.choice([None, 1])
    relays = ["main"] if wiring == "main" else ["charge", "discharge"]
    lines = ["heartbeat", *relays, *["precharge"] * bool(precharge_s)]
    has_voltages = "ivt-s" in drivers and draw.random() < 0.7
    return {
        "chemistry": chemistry,
        "capacity_ah": CAPACITY_AH,
        "poll": {"period_ms": draw.choice([100, 200, 200])},
        "devices": devices,
        "buses": {device["bus"]: {"channel": device["bus"]} for device in devices if "bus" in device},
        "limits": {"charge_max_a": 20, "discharge_max_a": 40},
        "charging": {"current_a": 10} if "elcon" in drivers else None,
        "sensors": {"pack_voltage": has_voltages, "load_voltage": has_voltages, "flip_current": draw.random() < 0.3},
        "relays": {"wiring": wiring, "precharge_s": precharge_s},
        "gpio": {name: line for line, name in enumerate(lines)},
        "balancing": {"at_rest": draw.random() < 0.7, "balancer": "resistor", "resistor_ohm": 56},
        "sim": {
            "seed": draw.randrange(1 << 30),
            "soc_pct": [top_pct - behind_pct * (top_pct > 10) for behind_pct in draw.sample([0, 1, 5, 12], 4)],
            "resistance_scale": [draw.uniform(0.7, 1.5) for _ in range(4)],
            "noise_mv": draw.choice([0.5, 2]),
            "latency_ms": draw.choice([0, 0, 2, 8]),
            "charger_a": draw.choice(CHARGERS_A[:3]),
            "charger_cell_v": draw.choice([None, 5]),
            "charger_obeys": draw.random() < 0.7,
            "load_a": draw.choice(LOADS_A[:4]),
        },
    }


def random_faults(rig, draw):
    device, relay = draw.choice(rig.sim.devices), draw.choice(rig.plant.pack.relays.carrying)
    bus = draw.choice(["bus", *(f"bus {name}" for name in rig.config.buses)])
    sensor = draw.choice([f"cell {draw.randint(1, 4)}", "temperature 1", "current"])
    return [
        *({"device_faults": {device.name: fault}} for fault in FAULTS[device.name.split()[0]]),
        {"device_faults": {bus: "silent"}},
        {"sensor_errors": {sensor: {"reads": "nothing", "share": draw.choice([1, 1, 0.5])}}},
        {"frame_loss": draw.choice([0.01, 0.05, 0.3, 0.7])},
        {"welded": [relay]},
    ]


def disturb(rig, judge, draw):
    faults = random_faults(rig, draw)

    def change_the_weather():
        """These packs have fewer probes than cells, so every cell changes."""
        temperature_c = draw.choice([-25, -3, 4, 25, 25, 48, 65])
        for cell in rig.plant.cells:
            cell.temperature_c = temperature_c

    def stall():
        rig.loop.stall(duration_s := draw.choice([0.2, 0.8, 3]))
        if duration_s > 0.2:
            judge.excuse()

    actions = [
        (6, lambda: rig.set(charger_a=draw.choice(CHARGERS_A), load_a=draw.choice(LOADS_A))),
        (5, lambda: rig.set(**draw.choice(faults))),
        (5, lambda: rig.set(**mended(faults))),
        (2, change_the_weather),
        (1, stall),
        (0.4, lambda: rig.master_task.cancelling() or rig.kill_master()),
    ]
    draw.choices([action for _, action in actions], [weight for weight, _ in actions])[0]()


async def run(seed, **overrides):
    draw = random.Random(seed)
    async with closed_loop(**random_pack(draw) | overrides) as rig:
        return await endure(rig, draw, disturb, lambda: mended(random_faults(rig, draw)))
