"""The status document, drawn for a terminal. The daemon makes the words, and this only lays them out.

To fit one screen, what matters least is left out first. The details of the first few alarms come on top of that.
"""

import math
from enum import IntEnum

from bmsd.cli import alarms_view, cells_view
from bmsd.cli.older_status import brought_up_to_date
from bmsd.cli.rows import banner, row
from bmsd.cli.terminal import figure, paint
from bmsd.client import Json

MAX_ROWS = 23
MAX_CELLS_LISTED = 8
MAX_OF_A_KIND = 3
MAX_DETAILED_ALARMS = 4
KNOWN_OFFSET_C = 0.002
DIRECTIONS = {"charge": "current in", "discharge": "current out"}
INVERTER_LIMITS = {
    "charge_limit_a": "charge at",
    "charge_limit_v": "charge to",
    "discharge_limit_a": "discharge at",
    "discharge_limit_v": "discharge to",
}
MAIN_TRIPS = {
    "cell_over_voltage": "over-voltage",
    "cell_under_voltage": "under-voltage",
    "discharge_over_current": "over-current",
    "over_temperature": "heat",
    "node_lost": "a lost node",
}


class Rank(IntEnum):
    """How much a line matters. The highest numbers are left out first."""

    DETAILS = 0  # These lines do not count towards the screen.
    HEADLINE = 1
    ALARMS = 2
    FIGURES = 3
    CAUSES = 4
    CELLS = 5
    EQUIPMENT = 6
    ASIDES = 7
    SPACE = 8


Lines = list[tuple[Rank, str]]


def status_text(status: Json, is_whole: bool = False) -> str:
    status = brought_up_to_date(status)
    whole = [text for _, text in _lines(status, is_whole=True)]
    if is_whole:
        return "\n".join(whole)
    lines = _lines(status, is_whole=False)
    for lowest in reversed(Rank):
        shown = [(rank, text) for rank, text in lines if rank <= max(lowest, Rank.HEADLINE)]
        if not set(whole) <= {"", *(text for _, text in shown)}:
            shown.append((Rank.HEADLINE, paint("bmsd status --all shows the rest", "dim")))
        if sum(text.count("\n") + 1 for rank, text in shown if rank != Rank.DETAILS) <= MAX_ROWS:
            break
    return "\n".join(text for _, text in shown)


def _lines(status: Json, is_whole: bool) -> Lines:
    packs, inverter, max_each = status["packs"], status["inverter"], math.inf if is_whole else MAX_OF_A_KIND
    # The faults of every pack are explained before any warning is.
    alarms = [alarm for kind in ("faults", "warnings") for pack in packs.values() for alarm in pack[kind]]
    detailed = (alarms + status["warnings"])[: None if is_whole else MAX_DETAILED_ALARMS]

    def explained(alarm: Json, rank: Rank, title: str) -> Lines:
        if not any(alarm is each for each in detailed):
            return [(rank, title)]
        return _ranked(Rank.DETAILS, [title, *alarms_view.details(alarm, status["unix_s"])])

    stops = [banner("", "BLOCKED", "fault", each["text"]) for each in (inverter["blocked_by"] if inverter else ())]
    top = _ranked(Rank.HEADLINE, _first(stops, max_each))
    for warning in status["warnings"]:  # The text of the daemon's own warnings is kept up to date.
        top.append((Rank.HEADLINE, banner("", "WARNING", "warning", warning["text"])))
        if any(warning is each for each in detailed):
            top += _ranked(Rank.DETAILS, alarms_view.details(warning | {"text": None}, status["unix_s"]))
    blocks = [top, _bank(status)]
    for name, pack in packs.items():
        blocks.append(_overview(name, pack))
        for kind, level in (("faults", "fault"), ("warnings", "warning")):
            blocks += [explained(alarm, Rank.ALARMS, alarms_view.title(alarm, level)) for alarm in pack[kind]]
        blocks += [_equipment(pack, status["unix_s"]), _cells(pack, is_whole)]
    blocks += [_ranked(Rank.CAUSES, _period(status)), _inverter(inverter)]
    return _spaced([block for block in blocks if block])


def _spaced(blocks: list[Lines]) -> Lines:
    """An alarm's details keep the empty lines around them."""
    lines = list(blocks[0])
    for block in blocks[1:]:
        lines += [(Rank.DETAILS if Rank.DETAILS in (lines[-1][0], block[0][0]) else Rank.SPACE, ""), *block]
    return lines


def _ranked(rank: Rank, texts: list[str]) -> Lines:
    return [(rank, text) for text in texts]


def _first(texts: list[str], limit: float) -> list[str]:
    return texts if len(texts) <= limit else [*texts[: int(limit) - 1], f"  and {len(texts) - int(limit) + 1} more"]


def _period(status: Json) -> list[str]:
    cycle = status["cycle"]
    if cycle["period_s"] <= cycle["configured_period_s"]:
        return []
    lines = [f"polling every {1000 * cycle['period_s']:.0f} ms, with a lease of {cycle['lease_s']:g} s"]
    for name, pack in status["packs"].items():
        times = [f"{title} {pack['reaction_s'][fault]:g} s" for fault, title in MAIN_TRIPS.items()]
        lines.append(row("", f"{name} trips within: {', '.join(times)}"))
    return lines


def _bank(status: Json) -> Lines:
    if not (bank := status["bank"]):
        return []
    figures = [figure(bank["soc_pct"], "charge {:.0f} %"), f"{_energy(bank['remaining_wh'])} left"]
    figures += [] if bank["current_a"] is None else [f"{bank['current_a']:+.2f} A"]
    since_unix_s = max(pack["today_since_unix_s"] or 0.0 for pack in status["packs"].values())
    return [
        (Rank.HEADLINE, banner("all packs: ", status["health"].upper(), status["health"], bank["text"])),
        (Rank.FIGURES, row("", "   ".join(figures))),
        *_ranked(Rank.EQUIPMENT, _energy_rows(bank | {"today_since_unix_s": since_unix_s}, status["unix_s"])),
    ]


def _inverter(inverter: Json | None) -> Lines:
    if not inverter:
        return []
    lines = [(Rank.CAUSES, row(f"inverter ({inverter['dialect']}):", inverter["text"], inverter["level"], 0, 2))]
    for limit in inverter["limits"]:
        reason = f": {limit['bound_by']}" if limit["bound_by"] else ""
        text = figure(limit["value"], "{:.1f} " + limit["unit"]) + reason
        lines.append(
            (Rank.CAUSES if limit["unit"] == "A" else Rank.EQUIPMENT, row(INVERTER_LIMITS[limit["name"]], text))
        )
    return lines


def _overview(name: str, pack: Json) -> Lines:
    lines = [(Rank.HEADLINE, banner(f"{name}: ", pack["health"].upper(), pack["health"], pack["headline"]))]
    if activity := pack["activity"]:
        rank = Rank.FIGURES if activity["level"] == "ok" else Rank.HEADLINE
        lines.append((rank, row("", activity["text"], activity["level"])))
    lines += _ranked(Rank.FIGURES, [row("", "   ".join(parts)) for parts in (_readings(pack), _estimates(pack))])
    return [*lines, (Rank.CELLS, row("", pack["soc_note"]))] if pack["soc_note"] else lines


def _equipment(pack: Json, unix_s: float) -> Lines:
    lines = [
        (Rank.CAUSES, row(DIRECTIONS[way], each["text"], each["level"])) for way, each in pack["directions"].items()
    ]
    for name, relay in pack["relays"].items():
        rank = Rank.EQUIPMENT if relay["level"] == "ok" else Rank.CAUSES
        lines.append((rank, row(f"{name} relay", relay["text"], relay["level"])))
    for each in pack["installation"]:
        is_minor = each["level"] == "ok" and each.get("kind") in ("output", "active_balancer", "test_cycles")
        lines.append((Rank.EQUIPMENT if is_minor else Rank.CAUSES, row(each["title"], each["text"], each["level"])))
    lines += _ranked(Rank.EQUIPMENT, _energy_rows(pack, unix_s))
    if learned := _learned(pack):
        lines.append((Rank.ASIDES, row("learned", ", ".join(learned))))
    return lines


def _cells(pack: Json, is_whole: bool) -> Lines:
    probes = _ranked(Rank.CELLS, cells_view.probes(pack)) if is_whole else []
    if not pack["reports_cells"]:
        return [(Rank.CELLS, cells_view.unreported(pack)), *probes]
    if is_whole or len(pack["cells"]) <= MAX_CELLS_LISTED:
        return _ranked(Rank.CELLS, cells_view.table(pack)) + probes
    return _ranked(Rank.CELLS, cells_view.extremes(pack)) + _ranked(Rank.ASIDES, cells_view.overview(pack))


def _energy_rows(counts: Json, unix_s: float) -> list[str]:
    """Of a pack or of the bank."""
    rows = []
    if counts["charged_today_wh"] is not None:
        began = alarms_view.when(counts["today_since_unix_s"], unix_s)
        since = "" if began == "00:00:00" else f", since {began}"
        text = f"{_energy(counts['charged_today_wh'])} in, {_energy(counts['discharged_today_wh'])} out{since}"
        rows.append(row("energy today", text))
    if counts["charged_wh"] is not None:
        rows.append(row("energy in all", f"{_energy(counts['charged_wh'])} in, {_energy(counts['discharged_wh'])} out"))
    return rows


def _energy(energy_wh: float | None) -> str:
    if energy_wh is None:
        return "? Wh"
    if energy_wh >= 1000:
        return f"{energy_wh / 1000:.2f} kWh"
    return f"{energy_wh:.0f} Wh" if energy_wh >= 10 else f"{energy_wh:.2g} Wh"


def _readings(pack: Json) -> list[str]:
    cells_c = [probe["temperature_c"] for probe in pack["probes"] if probe["role"] == "cell"]
    known_c = [value_c for value_c in cells_c if value_c is not None]
    parts = [probe for probe in pack["probes"] if probe["role"] not in ("cell", "ambient")]
    hottest = sorted(parts, key=lambda probe: probe["temperature_c"] or -math.inf)[-1:]
    return [
        figure(pack["voltage_v"], "{:.2f} V"),
        figure(pack["current_a"], "{:+.2f} A"),
        f"{min(known_c):.1f} to {max(known_c):.1f} °C" if known_c else "? °C",
        *(figure(probe["temperature_c"], probe["role"] + " {:.1f} °C") for probe in hottest),
        *([] if pack["ambient_c"] is None else [f"air {pack['ambient_c']:.1f} °C"]),
        *([figure(pack["spread_mv"], "spread {:.0f} mV")] if pack["reports_cells"] else []),
        *(f"{output} on" for output in ("fan", "alarm") if pack[output]),
    ]


def _estimates(pack: Json) -> list[str]:
    if pack["soc_pct"] is None:
        return ["charge not known yet"]
    doubt_pct = pack["soc_uncertainty_pct"]
    return [
        f"charge {pack['soc_pct']:.0f} " + ("% (its own)" if doubt_pct is None else f"± {max(1, doubt_pct):.0f} %"),
        f"{_energy(pack['remaining_wh'])} left",
        *([] if pack["soh_pct"] is None else [f"health {pack['soh_pct']:.0f} %"]),
    ]


def _learned(pack: Json) -> list[str]:
    learned = pack["learned"]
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
