"""IMU logs as EuRoC and TUM-VI write them."""

import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io import atomic
from semidense_slam.io.text import read_rows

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
        stamps.append(row.stamp_ns(1))
        values.extend(row.numbers(1, 7))
    if not stamps:
        raise SlamError(f"{path} holds no samples. {_LAYOUT}")
    table = np.array(values).reshape(-1, 6)
    return ImuSamples(np.array(stamps, np.int64), table[:, :3], table[:, 3:])
