"""The latest samples of an IMU, as a real driver delivers them: bunched, repeated, clipped and with gaps."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.kernels import brief_kernel, inline

# The columns of an excerpt. The last two are squared noise densities, which add to the IMU's own over the
# time since the row before.
TIME, GYROSCOPE, ACCELEROMETER = 0, slice(1, 4), slice(4, 7)
GYROSCOPE_EXCESS, ACCELEROMETER_EXCESS = 7, 8

_KEPT_S = 15.0
_MARGIN_S = 0.06  # of an excerpt, for a time offset that is still to be found
_CLOCK_RESET_S = 1.0  # a step back by more than this starts afresh
_MAX_READING = 1e6
_BUNCHED_SHARE, _GAP_PERIODS = 0.25, 4.0  # of the mean period
_PERIOD_SAMPLES = 200
# What a vehicle may do unmeasured: the densities of its angular acceleration and of its jerk.
_UNSEEN_DENSITY = np.array([3.0, 12.0])
_CLIPPED_DENSITY = np.array([0.1, 0.03])  # √s, times the range
_SHOCK = np.array([1.0, 20.0])  # rad/s and m/s², off the mean of the two neighbours
_RAIL_HITS = 4
_MIN_SWING = np.repeat([0.3, 3.0], 3)  # rad/s and m/s²: a sensor at rest repeats its extremes too


class SampleBuffer:
    def __init__(self) -> None:
        self._rows, self._count = np.empty((1024, 7)), 0
        self._epoch_ns: int | None = None
        self.received = 0
        self.newest_s = -math.inf
        self._extremes = [[math.inf, 0, -math.inf, 0] for _ in range(6)]  # least, its hits, most, its hits
        self._rails = np.full((2, 6), np.nan)
        self._has_rails = False

    def seconds(self, stamp_ns: int) -> float:
        """On the scale of the column `TIME`."""
        if self._epoch_ns is None:
            self._epoch_ns = stamp_ns
        return (stamp_ns - self._epoch_ns) * 1e-9

    def add(self, stamp_ns: int, readings: Sequence[float]) -> None:
        """The gyroscope's three, then the accelerometer's. What is no new measurement is left out."""
        time_s = self.seconds(stamp_ns)
        if not math.hypot(*readings) < _MAX_READING:
            return
        if time_s < self.newest_s - _CLOCK_RESET_S:
            self._count, self.newest_s = 0, -math.inf
        row = [time_s, *readings]
        if time_s < self.newest_s or (
            time_s == self.newest_s and row == self._rows[self._count - 1].tolist()
        ):
            return
        if self._count == len(self._rows):
            kept = self._rows[self._rows[:, TIME] > time_s - _KEPT_S][-100_000:]
            self._rows, self._count = np.concatenate([kept, np.empty((len(kept) + 1024, 7))]), len(kept)
        self._rows[self._count] = row
        self._count, self.received, self.newest_s = self._count + 1, self.received + 1, time_s
        self._watch_rails(readings)

    def excerpt(self, start_s: float, end_s: float) -> Array:
        """Rows from before `start_s` to after `end_s`; none if there is no sample at all.

        Where the samples do not reach that far, the nearest is held, with the uncertainty of a gap.
        """
        times = self._rows[: self._count, TIME]
        if not len(times):
            return np.zeros((0, 9))
        recent = times[-_PERIOD_SAMPLES:]
        period_s = max((recent[-1] - recent[0]) / max(len(recent) - 1, 1), 1e-4)
        first, end = times.searchsorted((start_s - _MARGIN_S, end_s + _MARGIN_S)).tolist()
        own = self._rows[max(first - 1, 0) : min(end + 1, len(times))]
        rows = _excerpt(own, period_s, float(start_s), float(end_s))
        if self._has_rails:
            rows[:, GYROSCOPE_EXCESS:] += (self._clipped(rows) * _CLIPPED_DENSITY) ** 2
        return rows

    def longest_gap_s(self, start_s: float, end_s: float) -> float:
        times = self._rows[: self._count, TIME]
        first, end = times.searchsorted((start_s, end_s)).tolist()
        before = times[first - 1] if first else start_s if end else -math.inf
        return max(b - a for a, b in pairwise([float(before), *times[first:end].tolist(), end_s]))

    def is_saturated(self, start_s: float, end_s: float) -> bool:
        return self._has_rails and bool(self._clipped(self.excerpt(start_s, end_s)).any())

    def _clipped(self, rows: Array) -> Array:
        """For each row and sensor, the size of a reading that lies on a rail, or 0."""
        readings = rows[:, 1:7]
        on_rail = (readings == self._rails[0]) | (readings == self._rails[1])
        return (np.abs(readings) * on_rail).reshape(-1, 2, 3).max(axis=2)

    def _watch_rails(self, readings: Sequence[float]) -> None:
        """The end of a sensor's range shows as an extreme that recurs exactly."""
        for axis, value in enumerate(readings):
            extremes = self._extremes[axis]
            if extremes[0] < value < extremes[2]:
                continue
            for side, sign in enumerate((-1, 1)):
                if sign * value > sign * extremes[2 * side]:
                    extremes[2 * side : 2 * side + 2] = value, 0
                    self._rails[side, axis] = np.nan
                if value == extremes[2 * side] and sign * value > _MIN_SWING[axis] / 2:
                    extremes[2 * side + 1] += extremes[2] - extremes[0] > _MIN_SWING[axis]
                    if extremes[2 * side + 1] >= _RAIL_HITS:
                        self._rails[side, axis], self._has_rails = value, True


@brief_kernel
def _excerpt(own: Array, period_s: float, start_s: float, end_s: float) -> Array:
    """These samples between a copy of the first and of the last, with the noise that gaps and shocks add."""
    last = len(own) + 1
    rows = np.zeros((last + 1, 9))
    for i in range(last + 1):
        for k in range(7):
            rows[i, k] = own[min(max(i - 1, 0), len(own) - 1), k]
    _unbunch(rows[1:-1], own, period_s)
    rows[0, TIME], rows[last, TIME] = min(start_s, rows[1, TIME]), max(end_s, own[-1, TIME])
    for i in range(1, last + 1):
        unseen_s = rows[i, TIME] - rows[i - 1, TIME]
        unseen_s *= 2 if i == 1 or i == last else 1  # an extrapolation is held at one end only
        for sensor in range(2):
            if unseen_s > min(_GAP_PERIODS * period_s, 0.05):
                rows[i, GYROSCOPE_EXCESS + sensor] += (unseen_s * _UNSEEN_DENSITY[sensor]) ** 2 / 12
            # A shock is over between two samples, so the one that catches it says little of its size.
            shock = 0.0
            for k in range(3 * sensor + 1, 3 * sensor + 4 if i < last else 0):
                shock = max(shock, abs(rows[i, k] - (rows[i - 1, k] + rows[i + 1, k]) / 2))
            if shock > _SHOCK[sensor]:
                rows[i, GYROSCOPE_EXCESS + sensor] += shock**2 * period_s
                rows[i + 1, GYROSCOPE_EXCESS + sensor] += shock**2 * period_s
    rows[0, TIME] -= _MARGIN_S
    rows[last, TIME] += _MARGIN_S
    return rows


@inline
def _unbunch(rows: Array, stamped: Array, period_s: float) -> None:
    """A driver that stamps on arrival gives a bunch nearly one stamp. Space its rows out, back from there."""
    first = 0
    for last in range(len(rows)):
        if (
            last + 1 == len(rows)
            or stamped[last + 1, TIME] - stamped[last, TIME] >= _BUNCHED_SHARE * period_s
        ):
            step_s = (
                (stamped[last, TIME] - stamped[first - 1, TIME]) / (last - first + 1) if first else period_s
            )
            for i in range(first, last):
                rows[i, TIME] = stamped[last, TIME] - (last - i) * min(step_s, 2 * period_s)
            first = last + 1
