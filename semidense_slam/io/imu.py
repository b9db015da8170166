"""IMU logs as EuRoC and TUM-VI write them, and giving a log out in step with the frames."""

import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io import atomic
from semidense_slam.io.text import read_rows

LEAD_NS = 40_000_000  # by which the samples run ahead of the frames: the widest time offset, and a sample
_LATE_START_NS = 10 * 10**9
_LAYOUT = "A line has nanoseconds, then angular velocity and acceleration in x, y and z."
_HEADER = "#timestamp [ns]," + ",".join(
    f"{name}_RS_S_{axis} [{unit}]" for name, unit in (("w", "rad s^-1"), ("a", "m s^-2")) for axis in "xyz"
)


@dataclass(frozen=True, eq=False)
class ImuSamples:
    """In the IMU's frame, and on its clock."""

    stamps_ns: Array
    angular_velocity: Array  # (n, 3), rad/s
    acceleration: Array  # (n, 3), m/s²: at rest it points up

    def __len__(self) -> int:
        return len(self.stamps_ns)


class ImuFeed:
    """Gives each sample once, in the log's order, ahead of the first frame that may need it."""

    def __init__(self, samples: ImuSamples, time_offset_s: float | None) -> None:
        self._samples, self._next = samples, -1
        # When each is due on the camera's clock. The median keeps a stray stamp from holding up the rest.
        neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(samples.stamps_ns, 2, "edge"), 5)
        self._due_ns = np.maximum.accumulate(np.sort(neighbours)[:, 2]) - round((time_offset_s or 0) * 1e9)

    def before(self, frame_ns: int) -> Iterator[tuple[int, int, list[float], list[float]]]:
        """When it is due, its stamp, the angular velocity and the acceleration."""
        due_ns, samples = self._due_ns, self._samples
        if self._next < 0:
            if not due_ns[0] - max(due_ns[-1] - due_ns[0], _LATE_START_NS) < frame_ns < due_ns[-1]:
                due_ns += frame_ns - due_ns[0]  # another clock: let it run beside the frames, as it did
            self._next = int(due_ns.searchsorted(frame_ns - 10 * LEAD_NS))
        own = slice(self._next, max(int(due_ns.searchsorted(frame_ns + LEAD_NS, "right")), self._next))
        self._next = own.stop
        columns = due_ns, samples.stamps_ns, samples.angular_velocity, samples.acceleration
        return zip(*(column[own].tolist() for column in columns), strict=True)


def write_imu_samples(path: Path, samples: ImuSamples) -> None:
    values = np.hstack([samples.angular_velocity, samples.acceleration]).tolist()
    lines = (
        ",".join(map(repr, [t, *row])) for t, row in zip(samples.stamps_ns.tolist(), values, strict=True)
    )
    atomic.write_text(path, "\n".join([_HEADER, *lines, ""]))


def read_imu_samples(path: Path) -> ImuSamples:
    """As they were logged: the estimator bridges stamps that repeat or stray."""
    stamps, values = array.array("q"), array.array("d")
    for row in read_rows(path):
        if len(row.fields) < 7:
            raise row.error(f"{len(row.fields)} values, but 7 are needed. {_LAYOUT}")
        if not any(field.lower().lstrip("+-") in ("nan", "inf") for field in row.fields[1:7]):  # else a gap
            stamps.append(row.stamp_ns(1))
            values.extend(row.numbers(1, 7))
    if not stamps:
        raise SlamError(f"{path} holds no samples. {_LAYOUT}")
    if len(stamps) > 1 and stamps[-1] <= stamps[0]:
        raise SlamError(f"The stamps in {path} do not advance. {_LAYOUT}")
    table = np.array(values).reshape(-1, 6)
    return ImuSamples(np.array(stamps, np.int64), table[:, :3], table[:, 3:])
