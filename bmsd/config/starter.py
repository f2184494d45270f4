"""The text of a first config. Defaults are shown in comments, so that they keep following each other."""

from bmsd.config.chemistry import chemistry_named
from bmsd.config.hardware import MAX_NODE_ID
from bmsd.config.limits import advised_limits, with_defaults

SURGE_FACTOR = 1.5
MIN_PROBES_TO_SPARE_ONE = 4

_TEMPLATE = """\
# A line that starts with # shows a default or an example; remove the # to change it.
# `bmsd check --config FILE` prints the limits that will apply.

[packs.main]
chemistry = "{chemistry}"
cells = {cells}
capacity_ah = {capacity_ah:.10g}
# A cell model from `bmsd fit` sharpens the state of charge: see docs/estimation.md.
# Cell nodes, from the negative end of the string.
nodes = [{nodes}]
# pack_node = 1               # measures the current and drives the relays

[packs.main.limits]
# Compare these with your cell's datasheet, and the currents with your wiring and fuse.
{limits}
# A motor's start may pass the discharge limit: this much for surge_s, and less for longer.
discharge_surge_a = {surge_a:g}
surge_s = 3

[packs.main.balancing]
# strategy = "difference"
# threshold_mv = 50
# at_rest = false
# balancer = "mosfet"         # or "resistor", with resistor_ohm

[packs.main.sensors]
# current = "pack-node"       # or "cell-node", or "none"
# flip_current = false
# pack_voltage = false
# load_voltage = false
# isolation = false
# interlock = false
# relay_feedback = false
temperatures_may_fail = {may_fail}     # so many failed probes are only a warning

[packs.main.relays]
# wiring = "separate"         # or "main", for one contactor
# precharge_s = 3             # only if there is a precharge relay
# common_port = false         # true if one device both charges and draws, through separate relays

[poll]
period_ms = {period_ms}

[can]
interface = "socketcan"
channel = "can0"
"""


def starter_config(
    chemistry: str, cells: int, capacity_ah: float, cells_per_node: int | None, period_ms: int = 100
) -> str:
    per_node = cells_per_node or (1 if cells <= MAX_NODE_ID else 16)
    count, rest = divmod(cells, per_node)
    groups = [(1, count, per_node)] * bool(count) + [(count + 1, 1, rest)] * bool(rest)
    profile = chemistry_named(chemistry)
    advised = advised_limits(profile, capacity_ah)
    limits = with_defaults(advised, profile, capacity_ah)
    return _TEMPLATE.format(
        chemistry=chemistry,
        cells=cells,
        capacity_ah=capacity_ah,
        nodes=", ".join("{{ id = {}, count = {}, cells = {}, temperatures = 1 }}".format(*group) for group in groups),
        limits="\n".join(f"{'' if key in advised else '# '}{key} = {value:g}" for key, value in limits.items()),
        surge_a=SURGE_FACTOR * limits["discharge_max_a"],
        may_fail=int(sum(count for _, count, _ in groups) >= MIN_PROBES_TO_SPARE_ONE),
        period_ms=period_ms,
    )
