"""Which cells to bleed. Each strategy gives the chosen cells by index, with how far each is from stopping, in mV."""

from collections.abc import Callable, Collection

from bmsd.config.pack import Pack

Strategy = Callable[[Pack, list[float], float, Collection[int]], dict[int, float]]


def difference(pack: Pack, cell_v: list[float], current_a: float, chosen: Collection[int]) -> dict[int, float]:
    settings, plateau = pack.balancing, pack.profile.plateau
    floor_v = plateau.top_v + plateau.rise_v_per_c_rate * max(current_a, 0) / pack.capacity_ah if plateau else 0.0
    lowest_v, start_mv, stop_mv = min(cell_v), settings.threshold_mv, settings.stop_mv
    # Most cells are well short of both thresholds, and are spared the slow rounding.
    floor_v = max(floor_v, lowest_v + (min(start_mv, stop_mv) - 1) / 1000)
    return {
        index: ahead_mv - stop_mv
        for index, value in enumerate(cell_v)
        if value > floor_v and (ahead_mv := _millivolts(value - lowest_v)) > (stop_mv if index in chosen else start_mv)
    }


def highest(pack: Pack, cell_v: list[float], current_a: float, chosen: Collection[int]) -> dict[int, float]:
    excess_mv = difference(pack, cell_v, current_a, chosen)
    # The cell that has the turn keeps it until another is clearly higher.
    favour_mv = pack.balancing.threshold_mv - pack.balancing.stop_mv
    ranked = sorted(excess_mv, key=lambda index: excess_mv[index] + favour_mv * (index in chosen))
    return {index: excess_mv[index] for index in ranked[-1:]}


def upper_limit(pack: Pack, cell_v: list[float], current_a: float, chosen: Collection[int]) -> dict[int, float]:
    hysteresis_mv = pack.balancing.threshold_mv - pack.balancing.stop_mv
    return {
        index: over_mv + hysteresis_mv
        for index, value in enumerate(cell_v)
        if (over_mv := _millivolts(value - pack.upper_limit_v)) >= (-hysteresis_mv if index in chosen else 0)
    }


def _millivolts(volts: float) -> float:
    return round(1000 * volts, 3)  # This is so that exactly 50 mV is not more than 50 mV.


# The active balancer has its own file; these are its shunts.
STRATEGIES: dict[str, Strategy] = {
    "difference": difference,
    "highest": highest,
    "upper-limit": upper_limit,
    "active": upper_limit,
    "off": lambda *_: {},
}
