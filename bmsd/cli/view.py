"""The status document, drawn for a terminal. To fit one screen, what matters least is left out first."""

import math
from enum import IntEnum

from bmsd.cli import cells_view
from bmsd.cli.terminal import figure, paint
from bmsd.client import Json

COLUMNS, ROWS_FOR_ONE_PACK, ROWS_FOR_MORE = 80, 19, 23
MAX_CELLS_LISTED = 8
MAX_OF_A_KIND = 3
KNOWN_OFFSET_C = 0.002
MAIN_TRIPS = {
    "cell_over_voltage": "over-voltage",
    "cell_under_voltage": "under-voltage",
    "discharge_over_current": "over-current",
    "over_temperature": "heat",
    "node_lost": "a lost node",
}


class Rank(IntEnum):
    """How much a line matters. The highest numbers are left out first."""

    HEADLINE = 0
    FAULTS = 1
    FIGURES = 2
    CAUSES = 3
    CELLS = 4
    EQUIPMENT = 5
    ASIDES = 6
    SPACE = 7


Lines = list[tuple[Rank, str]]


def status_text(status: Json, is_whole: bool = False) -> str:
    packs = status["packs"]
    if is_whole:
        return "\n".join(text for _, text in _lines(status, math.inf, math.inf))
    max_rows = ROWS_FOR_ONE_PACK if len(packs) == 1 else ROWS_FOR_MORE
    lines = _lines(status, MAX_CELLS_LISTED, MAX_OF_A_KIND)
    shown_whole = {text for _, text in _lines(status, math.inf, math.inf) if text}
    for minimum in reversed(Rank):
        shown = [text for rank, text in lines if rank <= minimum]
        if not shown_whole <= set(shown):
            shown.append(paint("bmsd status --all shows the rest", "dim"))
        if sum(max(1, math.ceil(len(text) / COLUMNS)) for text in shown) <= max_rows:
            break
    return "\n".join(shown)


def _lines(status: Json, max_cells: float, max_each: float) -> Lines:
    warnings = [f"{paint('WARNING', 'warning')}  {warning['text']}" for warning in status["warnings"]]
    blocking = (status["inverter"] or {}).get("blocked_by", [])  # An older daemon has no such key.
    stops = [f"{paint('BLOCKED', 'fault')}  {pack['text']}" for pack in blocking]
    blocks = [_ranked(Rank.HEADLINE, _first(stops, max_each) + _first(warnings, max_each))]
    blocks += [_pack_lines(name, pack, max_cells, max_each) for name, pack in status["packs"].items()]
    blocks += [_ranked(Rank.CAUSES, _period(status)), _ranked(Rank.CAUSES, _inverter(status["inverter"]))]
    return [line for block in blocks if block for line in [(Rank.SPACE, ""), *block]][1:]


def _ranked(rank: Rank, texts: list[str]) -> Lines:
    return [(rank, text) for text in texts]


def _first(texts: list[str], limit: float) -> list[str]:
    return texts if len(texts) <= limit else [*texts[: int(limit) - 1], f"  and {len(texts) - int(limit) + 1} more"]


def _period(status: Json) -> list[str]:
    cycle = status["cycle"]
    if cycle["period_s"] <= cycle.get("configured_period_s", cycle["period_s"]):  # An older daemon has no such key.
        return []
    lines = [f"polling every {1000 * cycle['period_s']:.0f} ms, with a lease of {cycle['lease_s']:g} s"]
    for name, pack in status["packs"].items():
        times = [f"{title} {pack['reaction_s'][fault]:g} s" for fault, title in MAIN_TRIPS.items()]
        lines.append(f"  {name} trips within: {', '.join(times)}")
    return lines


def _inverter(inverter: Json | None) -> list[str]:
    if not inverter:
        return []
    age_s = inverter["heartbeat_age_s"]
    told = "{charge_limit_v:.1f} V, {charge_limit_a:.1f} A in, {discharge_limit_a:.1f} A out".format(**inverter)
    heard = "never heard" if age_s is None else f"heard {age_s:.0f} s ago"
    return [f"inverter ({inverter['dialect']}): told {told}; {heard}"]


def _pack_lines(name: str, pack: Json, max_cells: float, max_each: float) -> Lines:
    faults = [
        f"  {paint('fault', 'fault')}            {fault['name']}: {fault['text']}"
        + (f" (latched until {_ending(fault)})" if fault["latched"] else "")
        for fault in pack["faults"]
    ]
    warnings = [f"  {paint('warning', 'warning')}          {warning['text']}" for warning in pack["warnings"]]
    orders = [f"  order            {order['text']}; ends in {order['left_s']:.0f} s" for order in pack["orders"]]
    for order in pack.get("remote_orders", ()):  # An older daemon has no such key.
        orders.append(f"  remote order     {order['text']}; ends in {order['left_s']:.0f} s")
    if pack.get("full_charge_due"):  # An older daemon has no such key.
        orders.append("  full charge due  only that can make the state of charge sure again")
    lines = [(Rank.HEADLINE, f"{name}: {paint(pack['health'].upper(), pack['health'])}  {pack['summary']}")]
    lines += _ranked(Rank.FIGURES, ["  " + "   ".join(_readings(pack)), "  " + "   ".join(_estimates(pack))])
    lines += [(Rank.SPACE, ""), *_ranked(Rank.FAULTS, _first(faults, max_each))]
    lines += _ranked(Rank.CAUSES, _first(warnings, max_each) + _first(orders, max_each))
    lines += _equipment(pack) + _soc_limits(pack.get("soc_limits"))
    if learned := _learned(pack):
        lines.append((Rank.ASIDES, f"  learned          {', '.join(learned)}"))
    lines.append((Rank.SPACE, ""))
    if not pack.get("reports_cells", True):  # An older daemon has no such key.
        return [*lines, (Rank.CELLS, cells_view.unreported(pack))]
    if len(pack["cells"]) <= max_cells:
        return lines + _ranked(Rank.CELLS, cells_view.table(pack))
    return lines + _ranked(Rank.CELLS, cells_view.extremes(pack)) + _ranked(Rank.ASIDES, cells_view.overview(pack))


def _ending(fault: Json) -> str:
    return "bmsd manual unlock" if fault["name"] == "locked_out" else "bmsd reset"


def _soc_limits(limits: Json | None) -> Lines:
    if not limits:  # An older daemon has no such key.
        return []
    if limits["reached"]:
        return _ranked(Rank.CAUSES, [f"  charge limits    {reason}" for reason in limits["reached"]])
    parts = [f"floor {limits['min_pct']:g} %"] if limits["min_pct"] else []
    if limits["ceiling_pct"]:
        parts.append(f"ceiling {limits['ceiling_pct']:g} %")
    if limits["is_lifted"]:
        parts.append(f"the ceiling of {limits['max_pct']:g} % is lifted for a full charge")
    elif limits["full_charge_in_days"] is not None:
        parts.append(f"a full charge in {limits['full_charge_in_days']:.1f} days")
    if parts and limits["by_voltage"]:
        parts.append("going by the rested voltage")
    return [(Rank.EQUIPMENT, f"  charge limits    {', '.join(parts)}")] if parts else []


def _equipment(pack: Json) -> Lines:
    lines = []
    for relay, state in pack["relays"].items():
        sensed = f", sensed {state['feedback']}" if state["feedback"] else ""
        why = f": {state['why_open']}" if state["why_open"] else ""
        rank = Rank.CAUSES if why else Rank.EQUIPMENT
        lines.append((rank, f"  {relay + ' relay':16} {state['command']}{sensed}{why}"))
    if pack.get("only_advises"):  # An older daemon has no such key.
        advice = ", ".join(f"{way} {'yes' if pack[f'{way}_allowed'] else 'no'}" for way in ("charge", "discharge"))
        lines.append((Rank.CAUSES, f"  no relays        bmsd only advises, and cannot stop a current: {advice}"))
    if vehicle := pack.get("vehicle"):  # An older daemon has no such key.
        key = {True: "on", False: "off", None: "unknown"}[vehicle["key_on"]]
        plug = {True: "in", False: "out", None: "unknown"}[vehicle["plugged_in"]]
        lines.append((Rank.CAUSES, f"  vehicle          {vehicle['mode']}: key {key}, plug {plug}"))
    outputs = pack.get("outputs", {})  # An older daemon has no such key.
    texts = [f"  {name:16} {'on' if each['on'] else 'off'}: {each['why']}" for name, each in outputs.items()]
    if charger := pack["charger"]:
        setpoint = ", set to {voltage_v:.2f} V and {current_a:.2f} A".format(**charger) if charger["voltage_v"] else ""
        stage = charger["stage"] if pack["charge_allowed"] or charger["stage"] == "done" else "off"
        texts.append(f"  charger          {stage}{setpoint}")
    if transfer := pack["transfer"]:
        serving = f"cell {transfer['cell']}: {transfer['stage']}, {figure(transfer['current_a'], '{:.2f} A')}"
        texts.append(f"  active balancer  {serving if transfer['cell'] else 'idle'}")
    if capacities_ah := pack["cycle_capacities_ah"]:
        texts.append(f"  test cycles      {', '.join(f'{ah:.4g}' for ah in capacities_ah)} Ah")
    return lines + _ranked(Rank.EQUIPMENT, texts)


def _readings(pack: Json) -> list[str]:
    known_c = [value for value in pack["temperatures_c"] if value is not None]
    return [
        figure(pack["voltage_v"], "{:.2f} V"),
        figure(pack["current_a"], "{:+.2f} A"),
        f"{min(known_c):.1f} to {max(known_c):.1f} °C" if known_c else "? °C",
        *([] if pack["ambient_c"] is None else [f"air {pack['ambient_c']:.1f} °C"]),
        *([figure(pack["spread_mv"], "spread {:.0f} mV")] if pack.get("reports_cells", True) else []),
        *(f"{output} on" for output in ("fan", "alarm") if pack[output]),
    ]


def _estimates(pack: Json) -> list[str]:
    if pack["soc_pct"] is None:
        return ["charge not known yet"]
    doubt_pct = pack["soc_uncertainty_pct"]
    return [
        f"charge {pack['soc_pct']:.0f} " + ("% (its own)" if doubt_pct is None else f"± {max(1, doubt_pct):.0f} %"),
        f"{pack['remaining_wh']:.{0 if pack['remaining_wh'] >= 10 else 3}f} Wh",
        figure(pack["charge_limit_a"], "limits {:.2f} A in") + figure(pack["discharge_limit_a"], ", {:.2f} A out"),
        *([] if pack["soh_pct"] is None else [f"health {pack['soh_pct']:.0f} %"]),
    ]


def _learned(pack: Json) -> list[str]:
    learned = pack.get("learned")  # An older daemon has no such key.
    if not learned:
        return []
    doubt_a, curve = learned["current_offset_uncertainty_a"], learned["curve"]
    is_offset_known = doubt_a is not None and doubt_a < KNOWN_OFFSET_C * pack["capacity_ah"]
    return [
        *([f"sensor offset {pack['current_offset_a']:+.2f} A"] if is_offset_known and pack["current_offset_a"] else []),
        *([f"capacity {learned['usual_capacity_ah']:.4g} Ah"] if learned["usual_capacity_ah"] else []),
        *([f"resistance {learned['resistance_factor']:.1f} times the model's"] if learned["resistance_factor"] else []),
        *([f"the curve from {curve[0]['soc_pct']} to {curve[-1]['soc_pct']} %"] if len(curve) > 1 else []),
    ]
