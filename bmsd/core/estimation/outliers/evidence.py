"""What is kept of a pack's last four weeks: for each hour, the mean of a few minutes' readings."""

import math
import struct
import zlib
from base64 import b64decode, b64encode
from collections import deque
from collections.abc import Sequence
from operator import add
from statistics import median
from typing import NamedTuple, cast

from bmsd.config.pack import Pack
from bmsd.core.safety.measurements import Samples
from bmsd.core.types import Currents

POINT_EVERY_S, MEAN_OVER_S, SAMPLE_EVERY_S = 3600.0, 300.0, 5.0
MAX_POINTS = 28 * 24
GAP_S, SPARSEST_ROWS_S = 900.0, 7200.0  # Over a silence, nobody knows what current flowed.
DIFFUSION_S = 1800.0
STEP_V, STEP_OF_CAPACITY = 1e-4, 1e-4  # Each cell's values are packed in steps of this size.
MAX_STEPS = 2**15 - 1


class Point(NamedTuple):
    """Charge is a fraction of the pack's capacity, and current is a C rate. A point is saved as it is."""

    time_s: float
    counted_h: float  # The time for which current was counted since the last point.
    moved: float  # The charge that moved in that time.
    moved_doubt: float  # How far that may be out, because the current changed between readings.
    follows_gap: bool  # Some current was missed since the last point.
    c_rate: float
    slow_c_rate: float  # The current, filtered as diffusion follows it.
    median_v: float
    temperature_c: float
    temperature_spread_k: float
    differences: str  # Each cell's voltage less the median, packed.
    balanced: str  # What the balancers gave each cell since the last point, packed. It is empty if none ran.


def pack_steps(steps: Sequence[int]) -> str:
    clipped = [max(-MAX_STEPS, min(MAX_STEPS, step)) for step in steps]
    return b64encode(zlib.compress(struct.pack(f"<{len(clipped)}h", *clipped), 1)).decode()


def unpack_steps(packed: str) -> bytes:
    """Left as bytes, since numbers would take sixteen times the room. `steps_of_cell` reads them."""
    return zlib.decompress(b64decode(packed))


def steps_of_cell(rows: Sequence[bytes], index: int) -> Sequence[int]:
    return struct.unpack(f"<{len(rows)}h", b"".join([row[2 * index : 2 * index + 2] for row in rows]))


class Evidence:
    """Averages the readings into one `Point` an hour."""

    def __init__(self, pack: Pack) -> None:
        self._cells = pack.all_cells
        self._capacity_ah = pack.capacity_ah
        self.points: deque[Point] = deque(maxlen=MAX_POINTS)
        self.points_made = 0
        self.time_s = 0.0
        self._sample_at_s = self._point_at_s = 0.0
        self._counted_s = self._last_elapsed_s = self._moved_as = self._slow_a = 0.0
        self._last_a = self._doubt_as2 = 0.0
        self._uncounted_s = math.inf  # The time without a current reading since the last point.
        self._balanced_as: dict[int, float] = {}
        self._sums: list[float] = []  # The sums of the samples for the next point.
        self._samples = 0

    @property
    def last_point_s(self) -> float:
        return self.points[-1].time_s if self.points else 0.0

    def resume(self, points: Sequence[Point]) -> None:
        self.points.extend(points)
        if points:
            self.time_s = float(points[-1].time_s)
            self._sample_at_s = self.time_s + POINT_EVERY_S - MEAN_OVER_S

    def catch_up(self, time_s: float) -> None:
        """Cells go on leaking while nobody looks."""
        if time_s - self.time_s > GAP_S:
            self._skip(time_s - self.time_s)

    def count(self, current_a: float | None, balancer_a: Currents, elapsed_s: float) -> bool:
        """For every reading. True if it is time to `sample` at the cells."""
        is_gap = elapsed_s > GAP_S and elapsed_s > min(2 * self._last_elapsed_s, SPARSEST_ROWS_S)
        self._last_elapsed_s = elapsed_s
        if is_gap:
            self._skip(elapsed_s)
            return True
        self.time_s += elapsed_s
        for index, cell_a in balancer_a.items():
            self._balanced_as[index] = self._balanced_as.get(index, 0.0) + cell_a * elapsed_s
        if current_a is None:
            self._uncounted_s += elapsed_s
        else:
            self._counted_s += elapsed_s
            self._moved_as += current_a * elapsed_s
            self._doubt_as2 += ((current_a - self._last_a) * elapsed_s) ** 2 / 12  # It stepped at some time between.
            self._last_a = current_a
            self._slow_a += (current_a - self._slow_a) * elapsed_s / (DIFFUSION_S + elapsed_s)
        return self.time_s >= self._sample_at_s

    def sample(self, current_a: float | None, cell_v: Samples, temperatures_c: Samples) -> None:
        if self._samples and self.time_s >= self._point_at_s:
            self._make_point()
        if self.time_s < self._sample_at_s:
            return
        self._sample_at_s = self.time_s + SAMPLE_EVERY_S
        if current_a is None or None in cell_v:
            return
        known_c = [value for value in temperatures_c if value is not None] or [25.0]
        values = [*cast(Sequence[float], cell_v), current_a, self._slow_a, self._moved_as, min(known_c), max(known_c)]
        if self._samples:
            self._sums = list(map(add, self._sums, values))
        else:
            self._sums = values
            self._point_at_s = self.time_s + MEAN_OVER_S
        self._samples += 1

    def _skip(self, gap_s: float) -> None:
        self.time_s += gap_s
        self._uncounted_s += gap_s
        self._slow_a, self._samples = 0.0, 0

    def _make_point(self) -> None:
        capacity_ah = self._capacity_ah
        *cell_v, current_a, slow_a, moved_as, coldest_c, hottest_c = (total / self._samples for total in self._sums)
        median_v = median(cell_v)
        point = Point(
            time_s=round(self._point_at_s),
            counted_h=round(self._counted_s / 3600, 3),
            moved=round(moved_as / 3600 / capacity_ah, 5),
            moved_doubt=round(math.sqrt(self._doubt_as2) / 3600 / capacity_ah, 3),
            follows_gap=self._uncounted_s > GAP_S,
            c_rate=round(current_a / capacity_ah, 4),
            slow_c_rate=round(slow_a / capacity_ah, 4),
            median_v=round(median_v, 4),
            temperature_c=round((coldest_c + hottest_c) / 2, 1),
            temperature_spread_k=round(hottest_c - coldest_c, 1),
            differences=pack_steps([round((value_v - median_v) / STEP_V) for value_v in cell_v]),
            balanced=self._take_balanced(),
        )
        self.points.append(point)
        self.points_made += 1
        self._moved_as -= moved_as
        self._counted_s = self._uncounted_s = self._doubt_as2 = 0.0
        self._samples = 0
        # This is so that hourly rows are not missed.
        self._sample_at_s = self._point_at_s - MEAN_OVER_S + POINT_EVERY_S - 1

    def _take_balanced(self) -> str:
        """What rounding leaves over is carried to the next point."""
        step_as = STEP_OF_CAPACITY * self._capacity_ah * 3600
        steps = [0] * self._cells
        for index, given_as in self._balanced_as.items():
            steps[index] = round(given_as / step_as)
            self._balanced_as[index] = given_as - steps[index] * step_as
        return pack_steps(steps) if any(steps) else ""
