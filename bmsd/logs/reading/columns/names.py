"""What a column's name means: the one table of synonyms."""

import re
import unicodedata
from dataclasses import dataclass

from bmsd.logs.reading.units.conversion import UNITS, Unit, our_unit, squeezed, unit_named

_PACK = "(?:sensor|jk|jbd|daly|ant|bms|battery|batt|bat|pack|main|total|sum|terminal|akku|batterie)"
_VOLTAGE = "(?:voltage|volts?|vol|potential|spannung|tension|电压)"
_CURRENT = "(?:current|curr?|strom|courant|电流)"
_TEMPERATURE = "(?:temperature|temperatur|temp|温度)"
_ON_CELL = f"(?:{_PACK}|cell|surface|skin|can|aux|auxiliary|log|probe|ntc|module)"

# Patterns for a name without its unit, case and punctuation. `#` is the number of a cell or a probe.
# Where a log has several names for one role, the earliest here is taken.
SYNONYMS = [
    (
        "elapsed",
        "(?:test|total|run|prog|program|elapsed|cumulative|accumulated)time|test|(?:time)?elapsed|测试时间|总时间",
    ),
    ("unix", "[a-z]*(?:unix|epoch)(?:time|timestamp)?|timestamp(?:unix|epoch|utc)"),
    ("stamp", "timestamp|datetime|dateandtime|(?:dpt|real|abs|absolute|system|local|log|utc)time|ts|绝对时间|系统时间"),
    ("time", "time|zeit|uhrzeit|时间|t|uptime|duration|seconds?elapsed|timeofday"),
    ("date", "date|datum|日期"),
    ("step_time", "steptime|tstep|rel(?:ative)?time|步骤时间|相对时间"),
    ("current", f"{_PACK}+(?:{_CURRENT}|i)|i(?:batt?|pack)"),
    ("current", f"(?:cell|measured|actual)?{_CURRENT}(?:measured)?"),
    ("current", "i|im|icell|currentin|inputcurrent|shuntcurrent"),
    (
        "cell",
        f"{_PACK}*(?:(?:cell|zelle)#{_VOLTAGE}?|cell(?:{_VOLTAGE}|v)s?#|(?:{_VOLTAGE}|[uv])cell#|cells#|单体电压#)",
    ),
    ("channel", f"{_PACK}*(?:cp|cv|vc|[cuv]|{_VOLTAGE})#"),  # These are cells, or a tester's spare inputs.
    ("voltage", f"{_PACK}+(?:{_VOLTAGE}|[uv])|[uv](?:batt?|pack)"),
    ("voltage", f"(?:cell|measured|actual)?{_VOLTAGE}(?:measured)?|[euv]cell"),
    ("voltage", "eweece"),
    ("voltage", "[uv]|ewe|vf|inputvoltage|busvoltage"),
    ("temperature", f"{_ON_CELL}*{_TEMPERATURE}(?:measured|cell|battery|sensor|probe|t)?#?|cell#{_TEMPERATURE}"),
    (
        "temperature",
        f"{_ON_CELL}*(?:t|ntc|thermocouple|thermistor)#|(?!batt$){_ON_CELL}+t|t(?:batt?|cell|surf|surface)|ntc",
    ),
    ("temperature", f"{_TEMPERATURE}a#|auxch(?:tu)?#t|evtemp"),
    ("temperature", f"{_PACK}*(?:highest|lowest|high|low|max|min|maximum|minimum)(?:cell)?{_TEMPERATURE}"),
    ("bleed", "bleed#"),
    ("soc_ref", "socref"),
    ("state", f"{_PACK}*(?:state|status|mode)|md|command|step(?:type|name|mode)|work(?:state|mode)|状态|工步类型"),
    ("state", r"charg[a-z]*discharg[a-z]*"),
    ("step", "step(?:index|id|no|number|count)?|ns|工步号"),
]
# Names that are little more than their unit
_BY_UNIT = [
    ("time", "time", "(?P<unit>ms|millis|milliseconds|micros|seconds|secs?|minutes|hours)(?:today)?"),
    ("current", "current", f"{_PACK}*(?P<unit>m?amps?|amperes?|milliamps|m?a)"),
    ("voltage", "voltage", f"{_PACK}*(?P<unit>mv|mvolts|millivolts)"),
]
CLOCKS = ("elapsed", "unix", "stamp", "time", "date", "step_time")
QUANTITIES = {
    **dict.fromkeys(CLOCKS, "time"),
    **dict.fromkeys(("cell", "channel", "voltage"), "voltage"),
    **dict.fromkeys(("soc_ref", "state", "step"), "other"),
    "current": "current",
    "temperature": "temperature",
    "bleed": "percentage",
}
GIVEN, OURS = -2, -1  # These rank ahead of every synonym.
MAX_NAME_CHARACTERS = 80

_OUR_ROLES = {"time": "time", "current": "current", "voltage": "voltage", "temp": "temperature", "state": "state"}
_OUR_ROLES |= {"socref": "soc_ref", "cell#": "cell", "temp#": "temperature", "bleed#": "bleed"}
_BRACKETED = re.compile(r"(?P<before>[^(\[]+)[(\[](?P<unit>.*)[)\]](?P<after>[^)\]]*)")
_DIVIDED = re.compile(r"(?P<before>[^/,]+)[/,](?P<unit>.+)(?P<after>)")
_LONGEST_UNIT = max(len(spelling) for units in UNITS.values() for spelling in units)
_PATTERNS = [(role, re.compile(pattern.replace("#", r"(\d{1,4})"))) for role, pattern in SYNONYMS]


@dataclass(frozen=True)
class Meaning:
    """What a column's name says that it holds."""

    role: str
    rank: int
    number: int | None = None
    unit: Unit | None = None
    stem: str = ""  # The name without its unit.

    @property
    def quantity(self) -> str:
        return QUANTITIES[self.role]


def our_meaning(name: str) -> Meaning | None:
    """One of our own names, in any unit: `cell1_v`, `current_ma`."""
    match = re.fullmatch(
        r"(time|current|voltage|temp|state|socref|cell|bleed)([0-9]{1,4})?(.*)",
        squeezed(name).replace("temperature", "temp"),
    )
    if not match or not (role := _OUR_ROLES.get(match[1] + "#" * bool(match[2]))):
        return None
    unit = UNITS[QUANTITIES[role]].get(match[3])
    if unit is None and (match[3] or QUANTITIES[role] != "other"):
        return None
    return Meaning(role, OURS, int(match[2]) if match[2] else None, unit, match[1] + (match[2] or ""))


def meaning_of(name: str, unit_below: str = "") -> Meaning | None:
    if len(name) > MAX_NAME_CHARACTERS or not any(map(str.isalpha, name)):
        return None
    name = unicodedata.normalize("NFKC", name.replace("º", ""))
    if re.match(r"[^(\[/]*[?\ufffd]T", name):
        return None  # A ΔT that a code page has lost.
    if unit_below.strip() and not _BRACKETED.fullmatch(name):
        return _over_a_unit(name, unit_below.strip("()[] "))
    ours = our_meaning(name)
    is_multiple = re.search(r"[(\[]\s*[\dx*]", name)
    if ours and ours.role != "state" and not is_multiple and (not ours.unit or ours.unit.is_ours):
        return ours
    if "discharg" in name.lower() and len(re.findall(r"\(\d\)", name)) > 1:
        return _synonym(squeezed(re.sub(r"\(\d\)", "", name)), "")
    parts = _BRACKETED.fullmatch(name) or _DIVIDED.fullmatch(name)
    if parts and (meaning := _synonym(squeezed(parts["before"] + parts["after"]), parts["unit"])):
        return meaning
    if parts and "%" in parts["unit"]:
        return None
    return _synonym(squeezed(name), "") or _ending_in_a_unit(squeezed(name))


def unit_in(name: str, quantity: str) -> Unit | None:
    """The unit that ends a name that is not in the table."""
    parts = _BRACKETED.fullmatch(name) or _DIVIDED.fullmatch(name)
    if parts:
        return unit_named(quantity, parts["unit"])
    last_word = re.split(r"[\s_]", name)[-1]
    unit = UNITS[quantity].get(squeezed(last_word))
    # `Probe F` and `Clock D` may be no more than labels.
    return unit if len(squeezed(last_word)) > 1 or unit == our_unit(quantity) else None


def _over_a_unit(name: str, unit_below: str) -> Meaning | None:
    alone = meaning_of(name)
    if alone and alone.quantity == "other":
        return alone
    if alone and alone.unit:  # A name that its unit contradicts means nothing.
        return alone if unit_named(alone.quantity, unit_below) in (None, alone.unit) else None
    return _synonym(squeezed(name), unit_below)


def _synonym(stem: str, unit_text: str, only: str | None = None) -> Meaning | None:
    stem = "temperature" if stem == "t" and unit_named("temperature", unit_text) else stem
    stem = "steptime" if stem == "step" and unit_named("time", unit_text) else stem
    for rank, (role, pattern) in enumerate(_PATTERNS):
        quantity = QUANTITIES[role]
        if only not in (None, quantity) or not (match := pattern.fullmatch(stem)):
            continue
        unit = unit_named(quantity, unit_text)
        is_garbled_degree = quantity == "temperature" and not re.search("[a-zA-Z%Ω]", unit_text)
        # A clock's brackets may hold its layout, as in (h:min:s).
        if unit or not unit_text.strip() or is_garbled_degree or quantity == "time":
            number = next((int(group) for group in match.groups() if group), None)
            return Meaning(role, rank, number, unit, stem) if unit or stem != "test" else None
    return None


def _ending_in_a_unit(name: str) -> Meaning | None:
    for role, quantity, pattern in _BY_UNIT:
        if match := re.fullmatch(pattern, name):
            return Meaning(role, len(SYNONYMS), None, UNITS[quantity][match["unit"]], name)
    for length in range(1, min(len(name), _LONGEST_UNIT + 1)):
        stem, spelling = name[:-length], name[-length:]
        for quantity, units in UNITS.items():
            is_word = len(stem) == len(spelling) == 1 and quantity == "time"  # td and th are not times.
            if spelling in units and not is_word and (meaning := _synonym(stem, spelling, quantity)):
                return meaning
    return None
