"""Fits a cell model to logs.

With the time constants fixed, the voltage is linear in the curve, the hysteresis and the resistances,
so those come from one non-negative least squares. The few numbers that it is not linear in are
searched around that. Weak priors from the chemistry decide whatever the logs leave open.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize, nnls

from bmsd.config.cell_model import FORMAT_VERSION, Branch, CellModel
from bmsd.core.estimation.circuit import REFERENCE_K
from bmsd.logs.fitting.data import Array, Record

OCV_SOC = np.array([0, 1, 2, 3.5, 5, 7.5, *np.arange(10, 95.1, 2.5), 97, 98.5, 99.5, 100]) / 100
SOC = np.array([0, 5, 10, 15, 20, 30, 45, 60, 80, 90, 100]) / 100
# Time constant, whether it saturates, and which of three activation energies it has
BRANCHES = [(0.0, False, 0), (0.0, True, 1), (2.0, True, 1), (15.0, False, 2), (100.0, False, 2), (700.0, False, 2)]
DIFFUSING = 4
HYSTERESIS_RATES = (10.0, 20.0, 40.0, 80.0, 160.0)
DIFFUSIONS_H = (0.0, 0.015, 0.03, 0.045, 0.06, 0.09)
MIN_TEMPERATURE_SPAN_K = 8.0
SEARCH_ROWS, FINAL_ROWS = 8000, 150_000
# For hysteresis, drift, and each branch: how strongly to prefer a smooth table, and a small one
SMOOTHNESS = (1e-2, 3e-3, *[1e-3] * 6)
SMALLNESS = (1e-3, 3e-4, *[1e-7] * 5, 1e-3)
OCV_SMOOTHNESS = 1e-7


@dataclass(frozen=True)
class Shape:
    """What the voltage is not linear in."""

    activations_k: tuple[float, ...] = (2500.0, 2500.0, 2500.0)
    hysteresis_rate: float = 40.0
    diffusion_h: float = 0.0


@dataclass
class Fit:
    """A fitted model, and its error on each log."""

    model: CellModel
    errors_v: list[Array]  # The errors of each log, at the rows that were used.


def temperature_span_k(records: list[Record]) -> float:
    """Between logs. Within one, a cell warms as it empties, and the two effects cannot be told apart."""
    return float(np.ptp([np.median(record.temperature_c) for record in records]))


def fit_model(records: list[Record], capacity_ah: float, prior: CellModel, progress: Callable[[str], None]) -> Fit:
    problem, shape = _Problem(records, capacity_ah, prior), Shape()
    for first_pass in (True, False):
        progress("finding hysteresis and diffusion" if first_pass else "refining, with less weight on outliers")
        problem.discount_outliers(shape)
        shape = min((replace(shape, hysteresis_rate=rate) for rate in HYSTERESIS_RATES), key=problem.cost)
        shape = min((replace(shape, diffusion_h=hours) for hours in DIFFUSIONS_H), key=problem.cost)
        if first_pass and temperature_span_k(records) >= MIN_TEMPERATURE_SPAN_K:
            progress("finding how resistance follows temperature")
            shape = _with_activations(problem, shape)
    solution = problem.solve(shape, FINAL_ROWS)[0]
    errors_v = problem.errors_v(shape, solution)
    ends = np.cumsum([np.count_nonzero(record.weight) for record in records])
    return Fit(problem.model(shape, solution, errors_v), np.split(errors_v, ends[:-1]))


def _with_activations(problem: "_Problem", shape: Shape) -> Shape:
    def shaped(kilokelvins: Array) -> Shape:
        return replace(shape, activations_k=tuple(1000 * float(value) for value in kilokelvins))

    start = np.array([[2.0, 4, 3], [1, 4, 3], [2, 6, 3], [2, 4, 4]])
    options = {"xatol": 0.1, "fatol": 1e-7, "maxfev": 50, "initial_simplex": start}
    best = minimize(
        lambda x: problem.cost(shaped(x)), start[0], method="Nelder-Mead", bounds=[(0, 9)] * 3, options=options
    )
    return shaped(best.x)


class _Problem:
    """The least-squares problem that the logs pose."""

    def __init__(self, records: list[Record], capacity_ah: float, prior: CellModel) -> None:
        self._capacity_ah, self._prior = capacity_ah, prior

        def joined(of: Callable[[Record], Array]) -> Array:
            return np.concatenate([of(record)[record.weight > 0] for record in records])

        def branch_c_rate(record: Record, time_constant_s: float, saturates: bool) -> Array:
            drive = np.arcsinh(record.current_a / capacity_ah) if saturates else record.current_a / capacity_ah
            return _lagged(drive, np.exp(-record.elapsed_s / time_constant_s)) if time_constant_s else drive

        def hysteresis(record: Record, rate: float) -> Array:
            moved = abs(record.current_a) * record.elapsed_s / 3600 / capacity_ah
            return _lagged(np.sign(record.current_a), np.exp(-rate * moved), start=float(record.soc[0] > 0.98))

        self._soc, self._cell_v = joined(lambda record: record.soc), joined(lambda record: record.cell_v)
        self._temperature_c = joined(lambda record: record.temperature_c)
        self._c_rates = [
            joined(partial(branch_c_rate, time_constant_s=tau_s, saturates=sat)) for tau_s, sat, _ in BRANCHES
        ]
        self._hysteresis = {rate: joined(partial(hysteresis, rate=rate)) for rate in HYSTERESIS_RATES}
        self._weights = np.ones_like(self._soc)
        self._prior_ocv_v = np.interp(OCV_SOC, np.array(prior.ocv_soc_pct) / 100, prior.ocv_v)

    def _design(self, shape: Shape, rows: slice) -> Array:
        temperature_c = self._temperature_c[rows]
        coldness = 1 / (temperature_c + 273.15) - 1 / REFERENCE_K
        drives = [
            c_rate[rows] * np.exp(shape.activations_k[group] * coldness)
            for c_rate, (_, _, group) in zip(self._c_rates, BRANCHES, strict=True)
        ]
        surface_soc = self._soc[rows] + shape.diffusion_h * drives[DIFFUSING]
        # The curve is a sum of rises, so that keeping each above zero keeps it rising.
        rises = np.clip((surface_soc[:, None] - OCV_SOC[:-1]) / np.diff(OCV_SOC), 0, 1)
        hats = _hats(surface_soc)
        terms = [self._hysteresis[shape.hysteresis_rate][rows], (temperature_c - 25) / 25, *drives]
        return np.hstack([np.ones((len(rises), 1)), rises, *(hats * term[:, None] for term in terms)])

    def solve(self, shape: Shape, max_rows: int) -> tuple[Array, float]:
        rows = slice(None, None, max(1, len(self._soc) // max_rows))
        weights = self._weights[rows] / np.linalg.norm(self._weights[rows])
        design, target = self._design(shape, rows) * weights[:, None], self._cell_v[rows] * weights
        normal, right = design.T @ design, design.T @ target

        curve, points = len(OCV_SOC), len(SOC)
        # Where there are no data, the curve keeps the shape of the chemistry's own.
        bends = np.diff(np.eye(curve)[1:] / np.diff(OCV_SOC)[:, None], axis=0)
        stiffness = OCV_SMOOTHNESS * bends.T @ bends + np.diag([0, *[1e-6] * (curve - 1)])
        normal[:curve, :curve] += stiffness
        right[:curve] += stiffness @ np.diff(self._prior_ocv_v, prepend=0)
        steps = np.diff(np.eye(points), axis=0)
        for index, (smooth, small) in enumerate(zip(SMOOTHNESS, SMALLNESS, strict=True)):
            block = slice(curve + index * points, curve + (index + 1) * points)
            normal[block, block] += smooth * steps.T @ steps + small * np.eye(points)

        floor = np.zeros(len(normal))
        floor[1:curve] = np.maximum(0.01 * np.diff(OCV_SOC), 2e-4)
        floor[curve + points : curve + 2 * points] = -1  # Drift may have either sign.
        floor[curve + 2 * points : curve + 3 * points] = 1e-3
        root = np.linalg.cholesky(normal)
        solution = floor + nnls(root.T, np.linalg.solve(root, right) - root.T @ floor, maxiter=100_000)[0]
        return solution, float(np.sum((design @ solution - target) ** 2))

    def cost(self, shape: Shape) -> float:
        return self.solve(shape, SEARCH_ROWS)[1]

    def errors_v(self, shape: Shape, solution: Array) -> Array:
        chunks = [slice(start, start + 50_000) for start in range(0, len(self._soc), 50_000)]
        return np.concatenate([self._cell_v[rows] - self._design(shape, rows) @ solution for rows in chunks])

    def discount_outliers(self, shape: Shape) -> None:
        errors_v = self.errors_v(shape, self.solve(shape, FINAL_ROWS)[0])
        self._weights = 1 / np.hypot(1, errors_v / max(3 * float(np.median(abs(errors_v))), 1e-4))

    def model(self, shape: Shape, solution: Array, errors_v: Array) -> CellModel:
        ocv_v, tables = np.cumsum(solution[: len(OCV_SOC)]), solution[len(OCV_SOC) :].reshape(-1, len(SOC))
        # Twenty rows' worth of doubt, so that a stretch with no data is not taken for a perfect fit.
        hats, unfitted_v = _hats(self._soc), 0.01 * self._prior_ocv_v[-1]
        error_v = np.sqrt((hats.T @ errors_v**2 + 20 * unfitted_v**2) / (hats.sum(axis=0) + 20))
        return CellModel(
            version=FORMAT_VERSION,
            chemistry=self._prior.chemistry,
            capacity_ah=self._capacity_ah,
            temperature_range_c=_rounded(np.array([self._temperature_c.min(), self._temperature_c.max()]), 1),
            resistance_uncertainty=0.1,
            curve_uncertainty_pct=0.25,
            hysteresis_rate=shape.hysteresis_rate,
            ocv_soc_pct=_rounded(100 * OCV_SOC, 1),
            ocv_v=_rounded(ocv_v, 4),
            soc_pct=_rounded(100 * SOC, 1),
            hysteresis_v=_rounded(tables[0], 4),
            drift_v_per_k=_rounded(tables[1] / 25, 6),
            error_v=_rounded(error_v, 4),
            branches=[
                Branch(
                    time_constant_s=time_constant_s,
                    activation_k=round(shape.activations_k[group]),
                    saturates=saturates,
                    diffusion_h=shape.diffusion_h * (index == DIFFUSING),
                    ohm=[float(f"{value / self._capacity_ah:.3g}") for value in np.round(tables[2 + index], 5)],
                )
                for index, (time_constant_s, saturates, group) in enumerate(BRANCHES)
            ],
        )


def _hats(soc: Array) -> Array:
    return np.stack([np.interp(soc, SOC, unit) for unit in np.eye(len(SOC))], axis=1)


def _lagged(drives: Array, kept: Array, start: float = 0.0) -> Array:
    values, value = [], start
    for drive, fraction in zip(drives.tolist(), kept.tolist(), strict=True):
        value = drive + fraction * (value - drive)
        values.append(value)
    return np.array(values)


def _rounded(values: Array, digits: int) -> list[float]:
    return [round(float(value), digits) + 0.0 for value in values]
