"""Recorded readings as the evidence that the daemon would have kept."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from bmsd.config.pack import Pack
from bmsd.core.control.bleed import BleedCircuit
from bmsd.core.estimation.outliers.diagnosis import sees_balancers
from bmsd.core.estimation.outliers.evidence import Evidence, Point
from bmsd.core.types import Readings

Values = Sequence[float | None]
# The time, the current, the cells, the temperatures, and the balancers' currents by index if they were recorded
Row = tuple[float, float | None, Values | None, Values, Mapping[int, float] | None]
PLAUSIBLE_C = (-50.0, 100.0)


def rows_of_log(pack: Pack, rows: Iterable[tuple[float, Readings, object]]) -> Iterator[Row]:
    """A bleed shifts the readings of its cell and of both neighbours, so a row with one gives no voltages."""
    circuit, nominal_v = BleedCircuit(pack.balancing), pack.profile.nominal_v
    idle: dict[int, float] | None = None if pack.transfer else {}  # A log does not have the active balancer.
    for time_s, readings, _ in rows:
        cell_v, levels_pct = readings.cell_v, readings.bleed_pct
        if any(levels_pct):
            bled_a = {i: -circuit.current_a(cell_v[i] or nominal_v, pct) for i, pct in enumerate(levels_pct) if pct}
            yield time_s, readings.current_a, None, (), bled_a
        else:
            yield time_s, readings.current_a, cell_v, readings.temperature_c, idle if levels_pct else None


def gather(pack: Pack, rows: Iterable[Row]) -> tuple[list[Point], bool]:
    """The points, and whether the balancers' work is known for all of them."""
    evidence, profile = Evidence(pack), pack.profile
    last_s = unrecorded_s = None
    for time_s, current_a, cell_v, temperatures_c, balancer_a in rows:
        if last_s is not None and time_s <= last_s:
            continue
        elapsed_s, last_s = 0.0 if last_s is None else time_s - last_s, time_s
        if evidence.count(current_a, balancer_a or {}, elapsed_s) and cell_v:
            believed_v = _plausible(cell_v, profile.plausible_min_v, profile.plausible_max_v)
            evidence.sample(current_a, believed_v, _plausible(temperatures_c, *PLAUSIBLE_C))
        if balancer_a is None:
            unrecorded_s = evidence.time_s
    points = list(evidence.points)
    is_recorded = unrecorded_s is None or (bool(points) and unrecorded_s < points[0].time_s)
    return points, is_recorded and sees_balancers(pack)


def _plausible(values: Values, low: float, high: float) -> Values:
    return [value if value is not None and low <= value <= high else None for value in values]
