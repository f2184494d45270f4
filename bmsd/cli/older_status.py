"""After an upgrade, the older daemon runs until it is restarted. This gives its document the keys that the view reads.

Such a daemon says only what it has commanded, so these words claim no more than that.
"""

from bmsd.client import Json

RESTART = "the daemon is older than this command; restart it to see the rest"
UNPLACED = {"board": "", "position": None, "place": None}


def brought_up_to_date(status: Json) -> Json:
    if "headline" in status:
        return status
    inverter = status.get("inverter")
    return status | {
        "warnings": list(map(_alarm, status["warnings"])),
        "packs": {name: _pack(pack) for name, pack in status["packs"].items()},
        "bank": None,
        "inverter": inverter and _inverter(inverter),
        "cycle": {"configured_period_s": status["cycle"]["period_s"]} | status["cycle"],
    }


def _pack(pack: Json) -> Json:
    faults, warnings = list(map(_alarm, pack["faults"])), list(map(_alarm, pack["warnings"]))
    roles = [role for role in pack.get("temperature_roles", ()) if role != "ambient"]
    probes = zip(pack["temperatures_c"], roles or ["cell"] * len(pack["temperatures_c"]), strict=True)
    rows = [("order", f"{order['text']}; ends in {order['left_s']:.0f} s") for order in pack["orders"]]
    if (charger := pack["charger"]) and charger["voltage_v"]:
        rows.append(("charger", "told to give {voltage_v:.2f} V and {current_a:.2f} A".format(**charger)))
    absent = dict.fromkeys(["learned", "soc_note", "charged_wh", "charged_today_wh", "activity"])
    return (
        absent
        | {"reports_cells": True}
        | pack
        | {
            "headline": next((alarm["title"] for alarm in faults + warnings), pack["summary"]),
            "faults": faults,
            "warnings": warnings,
            "directions": {way: _direction(pack, way) for way in ("charge", "discharge")},
            "relays": {name: _relay(relay) for name, relay in pack["relays"].items()},
            "installation": [
                {"title": title, "level": "ok", "text": text} for title, text in [*rows, ("note", RESTART)]
            ],
            "cells": [{"bleed_a": None} | cell | UNPLACED for cell in pack["cells"]],
            "probes": [{"probe": None, "temperature_c": value_c, "role": role} | UNPLACED for value_c, role in probes],
        }
    )


def _alarm(alarm: Json) -> Json:
    command = "bmsd manual unlock" if alarm["name"] == "locked_out" else "bmsd reset"
    return alarm | {"title": alarm["name"], "place": None, "command": command if alarm.get("latched") else None}


def _direction(pack: Json, direction: str) -> Json:
    limit_a = pack[f"{direction}_limit_a"]
    allowed = "allowed" if limit_a is None else f"up to {limit_a:.2f} A"
    return {"level": "ok", "text": allowed if pack[f"{direction}_allowed"] else "not allowed"}


def _relay(relay: Json) -> Json:
    told = "told to close" if relay["command"] == "closed" else "told to open"
    return {"level": "ok", "text": f"{told}; its contact reads {relay['feedback']}" if relay["feedback"] else told}


def _inverter(inverter: Json) -> Json:
    age_s = inverter["heartbeat_age_s"]
    names = {"charge_limit_a": "A", "charge_limit_v": "V", "discharge_limit_a": "A"}
    limits = [{"name": name, "value": inverter[name], "unit": unit, "bound_by": None} for name, unit in names.items()]
    text = "never heard" if age_s is None else f"heard {age_s:.0f} s ago"
    return {"blocked_by": []} | inverter | {"level": "ok", "text": text, "limits": limits}
