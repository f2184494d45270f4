"""Status documents from simulated faults, and a judge of whether a text contradicts one.

The judge goes only by the measured current and the relays' feedback. It knows nothing of how the words are made.
"""

import asyncio
import json
import random
import re
import tempfile
from functools import cache
from pathlib import Path

from bmsd.config.root import Config
from bmsd.sim.clock import VirtualTimeLoop
from tests.support import running

SEED = 28
FLOWING_C_RATE = 0.02  # This is four deadbands, so it is neither noise nor an offset.
LOOKS_AFTER_S = (0.5, 1.0, 4.0, 9.0)  # Before a fault trips, as it trips, and once it has.

PACK = {"chemistry": "nmc", "cells": 4, "capacity_ah": 100, "nodes": [{"id": 1, "cells": 4, "temperatures": 2}]}
JK = {"nodes": None, "devices": [{"driver": "jk"}]}  # A whole BMS, so bmsd has no relays.
FEEDBACK = {"sensors": {"relay_feedback": True}}
CONTACTORS = {"wiring": "main", "precharge_s": 1, "negative": True}
CHARGER = {"charging": {"current_a": 30}}
INVERTER = {"dialect": "pylontech", "channel": "can1"}
SYSTEMS = {
    "no relays": JK,
    "no relays and an inverter": JK | {"inverter": INVERTER},
    "two relays": {},
    "two relays with feedback": FEEDBACK,
    "contactors": {"relays": CONTACTORS},
    "contactors with feedback": {"relays": CONTACTORS} | FEEDBACK,
    "a charger node": CHARGER,
    "an Elcon": CHARGER | {"devices": [{"driver": "elcon"}]},
    "a ceiling and an inverter": {"soc_limits": {"max_pct": 50}, "inverter": INVERTER},
}
CURRENTS = {"charging": {"charger_a": 30}, "discharging": {"load_a": 30}, "idle": {}}
TRIP = {"sensor_reads_c": {1: 65.0}}
ALL_RELAYS = ["charge", "discharge", "main", "negative"]
# Conditions for the simulator. An `order` goes to the daemon.
FAULTS = {
    "a high cell": {"cell_reads_v": {2: 4.3}},
    "a low cell": {"cell_reads_v": {3: 2.9}},
    "heat": TRIP,
    "a hold": {"order": "hold-charge"},
    "a lock-out": {"order": "lock-out"},
    "a lost node": {"silent_nodes": [1], "device_faults": {"jk": "silent"}},
    "a lost pack node": {"silent_pack_node": True},
    "welds and heat": {"welded": ALL_RELAYS} | TRIP,
    "welds and a hold": {"welded": ALL_RELAYS, "order": "hold-charge"},
    "welds and a lock-out": {"welded": ALL_RELAYS, "order": "lock-out"},
    "one weld and heat": {"welded": ["discharge", "main"]} | TRIP,
    "a relay stuck open": {"stuck_open": ["charge", "main"]},
    "a silent charger": {"silent_charger": True, "device_faults": {"elcon": "silent"}},
    "a deaf charger that goes on": {
        "charger_obeys": False,
        "silent_charger": True,
        "device_faults": {"elcon": "silent"},
    },
    "a charger that ignores its limits": {"charger_obeys": False, "charger_a": 30, "cell_reads_v": {2: 4.21}},
}
# These are always run. The seed picks as many more as `documents` is asked for.
CHOSEN = [
    ("no relays", "charging", "a hold"),
    ("no relays", "charging", "a high cell"),
    ("no relays", "discharging", "a lock-out"),
    ("two relays", "charging", "welds and a hold"),
    ("two relays with feedback", "idle", "welds and heat"),
    ("contactors", "discharging", "welds and a lock-out"),
    ("contactors with feedback", "discharging", "one weld and heat"),
    ("contactors with feedback", "discharging", "a relay stuck open"),
    ("an Elcon", "idle", "a silent charger"),
    ("an Elcon", "idle", "heat"),
    ("a charger node", "charging", "a deaf charger that goes on"),
    ("a ceiling and an inverter", "charging", "a charger that ignores its limits"),
]


@cache
def documents(more=30):
    """Pairs of a label and a status document, whose one pack is `main`. Call it outside any event loop."""
    every = [(system, current, fault) for system in SYSTEMS for current in CURRENTS for fault in FAULTS]
    cases = CHOSEN + random.Random(SEED).sample(every, more)
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        return [each for case in cases for each in runner.run(_documents_of(*case))]


async def _documents_of(system, current, fault):
    pack, conditions = PACK | SYSTEMS[system] | {"sim": {"soc_pct": [60]}}, dict(FAULTS[fault])
    inverter, order = pack.pop("inverter", None), conditions.pop("order", None)
    config = Config.model_validate({"packs": {"main": pack}, "poll": {"period_ms": 500}, "inverter": inverter})
    found = []
    with tempfile.TemporaryDirectory() as folder:
        async with running(Path(folder), config=config) as daemon:
            await asyncio.sleep(8)
            daemon.set(**CURRENTS[current])
            await asyncio.sleep(2)
            daemon.set(**conditions)
            if order and asyncio.iscoroutine(reply := daemon.manual({"order": order})):
                reply.close()  # It would only wait for the disk, which is not in virtual time.
            for before_s, after_s in zip((0, *LOOKS_AFTER_S), LOOKS_AFTER_S, strict=False):
                await asyncio.sleep(after_s - before_s)
                found.append((f"{system}, {current}, {after_s:g} s after {fault}", json.dumps(daemon.status())))
    return [(label, json.loads(text)) for label, text in found]


def flow_of(pack):
    current_a = pack["current_a"] or 0.0
    if abs(current_a) > FLOWING_C_RATE * pack["capacity_ah"]:
        return "charge" if current_a > 0 else "discharge"
    return None


def contradictions(pack, text):
    """The phrases of `text` that the pack's measurements show to be false. A relay's state must follow its name."""
    text = " ".join(text.split())
    for alarm in pack["faults"] + pack["warnings"]:
        if alarm["value"] is not None:  # It tells of the moment of the trip.
            text = text.replace(alarm["text"], "")
    return [match[0] for claim in _false_claims(pack) for match in re.finditer(claim, text, re.IGNORECASE)]


def _false_claims(pack):
    flow, current_a, relays = flow_of(pack), pack["current_a"], pack["relays"]
    if flow or current_a is None:
        yield r"\bat rest\b|\bresting\b(?! voltage)"
    if not current_a or current_a < 0:
        yield r"\bcharging at\b"
    if not current_a or current_a > 0:
        yield r"\bdischarging at\b"
    if flow:
        yield rf"(?<!hold )\b{flow[:-1]}(e|ing)( and \w+)?:? (is |are )?(stopped|off|paused|blocked)\b"
    if flow and not pack[f"{flow}_allowed"]:
        yield r"(?<!has )\bstopped\b|\b(pack is|relays are|contactors are) (off|open|disconnected|isolated)"
    if flow == "charge" and pack["charger"]:
        yield r"\bcharger:? (is )?off\b|stays off"
    if (current_a is not None and current_a <= 0) or (pack["charger"] or {}).get("heard") is False:
        yield r"\bconstant current\b"

    closed = {name for name, relay in relays.items() if relay["feedback"] == "closed"}
    if flow and relays.get("precharge", {}).get("command") != "closed":
        closed |= relays.keys() & {flow, "main", "negative"}
    for name, relay in relays.items():
        if name in closed:
            yield rf"\b{name}( relay| contactor):? (is )?open\b"
        elif relay["feedback"] == "open":
            yield rf"\b{name}( relay| contactor):? (is )?closed\b"
    if closed >= relays.keys() - {"precharge", "negative"} or closed & {"charge", "main"}:
        yield r"\bheld open\b"  # The holds here are all on charging.


def texts_of(status):
    """Every text of a document that says how things are, each after the name of what it is about."""
    pack = status["packs"]["main"]
    yield from (status["headline"], pack["headline"], pack["summary"], *pack["activity"].values())
    for direction, each in pack["directions"].items():
        yield from (f"{direction} {each['state']}", f"{direction} {each['text']}")
    for name, relay in pack["relays"].items():
        yield from (f"{name} relay {relay['state']}", f"{name} relay {relay['text']}", relay["why_open"] or "")
    if charger := pack["charger"]:
        yield from (f"charger {charger['state']}", f"charger {charger['text']}")
    yield from (f"{row['title']} {row['text']}" for row in pack["installation"])
    for alarm in pack["faults"] + pack["warnings"] + status["warnings"]:
        yield from (alarm[key] or "" for key in ("title", "text", "now", "effect", "clears"))
    if inverter := status["inverter"]:
        yield from (inverter["text"], *(limit["bound_by"] for limit in inverter["limits"]))
