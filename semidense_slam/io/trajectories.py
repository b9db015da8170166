"""Trajectory files: TUM, KITTI and EuRoC's CSV, also as other SLAM systems vary them."""

import array
import re
from pathlib import Path
from typing import Literal

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io import atomic
from semidense_slam.io.text import Row, read_rows, read_text
from semidense_slam.values import Trajectory

TrajectoryFormat = Literal["tum", "kitti", "euroc"]
DEFAULT_PERIOD_NS = 100_000_000  # KITTI's 10 Hz, for whatever has no stamps

_MAX_POSITION_M = 1e9
_MAX_SECONDS = 1e11
_LAYOUTS = (
    "A trajectory has 8 numbers a line (TUM: seconds x y z qx qy qz qw), 12 (KITTI: a 3×4 matrix), "
    "or 8 or 17 (EuRoC: nanoseconds x y z qw qx qy qz …). With further columns, name them all in a heading."
)


def read_trajectory(path: Path | str) -> Trajectory:
    """The format is detected. KITTI's has no stamps, and gets 10 Hz from 0."""
    return read_trajectory_and_format(path)[0]


def read_trajectory_and_format(path: Path | str) -> tuple[Trajectory, TrajectoryFormat]:
    stamps, values, lines = array.array("q"), array.array("d"), array.array("q")
    for row in read_rows(path):
        if not lines:
            columns, kind = len(row.fields), _detect_format(row)
            is_orb_slam = kind == "tum" and row.numbers(0, 1)[0] > _MAX_SECONDS
        if len(row.fields) != columns:
            raise row.error(
                f"{len(row.fields)} values, but line {lines[0]} has {columns}. Mend or remove it."
            )
        if kind == "kitti":
            stamps.append(len(lines) * DEFAULT_PERIOD_NS)
            values.extend(row.numbers())
        else:
            stamps.append(row.stamp_ns(1 if kind == "euroc" or is_orb_slam else 10**9, exact=not is_orb_slam))
            values.extend(row.numbers(1, 8))
        lines.append(row.line)
    if not lines:
        raise SlamError(f"{path} holds no poses. {_LAYOUTS}")

    table = np.array(values).reshape(len(lines), -1)
    with np.errstate(all="ignore"):
        poses, valid = _from_matrices(table) if kind == "kitti" else _from_quaternions(table, kind)
    valid &= np.abs(poses[:, :3, 3]).max(axis=1) < _MAX_POSITION_M
    if not valid.all():
        raise Row(path, lines[int(valid.argmin())], []).error(f"this is not a rigid pose. {_LAYOUTS}")
    return Trajectory(np.array(stamps, np.int64), poses), kind


def _detect_format(first: Row) -> TrajectoryFormat:
    """TUM and short EuRoC files differ in the quaternion's order, which the numbers cannot show."""
    first.numbers(0, 8)
    columns = len(first.fields)
    if columns == 12:
        return "kitti"
    if columns == 17:
        return "euroc"
    if columns < 8:
        raise first.error(f"{columns} values. {_LAYOUTS}")
    *heading, line = read_text(first.path).split("\n", first.line)[: first.line]
    names = "".join(heading[-3:]).lower().replace("_rs_", "").replace("_", "").replace(".", "")
    in_nanoseconds = first.numbers(0, 1)[0] > _MAX_SECONDS
    has_commas = "," in line or ";" in line
    if "qw" in names and "qx" in names:
        scalar_first = names.index("qw") < names.index("qx")
        if scalar_first and (in_nanoseconds or first.fields[0].isdigit()):
            return "euroc"
        if not scalar_first and not in_nanoseconds:
            return "tum"
    elif columns == 9 and not in_nanoseconds and first.fields[8].isdigit():  # RTAB-Map adds the node's number
        return "tum"
    elif (
        columns == 11 and first.fields[0].isdigit() and (has_commas or in_nanoseconds)
    ):  # VINS adds the velocity
        return "euroc"
    elif columns != 8:
        raise first.error(f"{columns} values, which is no known format. {_LAYOUTS}")
    elif not in_nanoseconds:
        return "tum"
    elif has_commas:
        return "euroc"
    elif re.fullmatch(r"[0-9]+\.[0-9]+", first.fields[0]):  # ORB-SLAM3 prints its nanoseconds as a float
        return "tum"
    raise first.error(f"this mixes the TUM and EuRoC formats, so it could be misread. {_LAYOUTS}")


def _from_matrices(table: Array) -> tuple[Array, Array]:
    poses = np.tile(np.eye(4), (len(table), 1, 1))
    poses[:, :3] = table.reshape(-1, 3, 4)
    R = poses[:, :3, :3]
    return poses, (np.abs(R @ R.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2)) < 0.02) & (np.linalg.det(R) > 0)


def _from_quaternions(table: Array, kind: TrajectoryFormat) -> tuple[Array, Array]:
    """`se3.from_quaternion` for a whole file at once."""
    quaternions = table[:, [4, 5, 6, 3] if kind == "euroc" else [3, 4, 5, 6]]
    norms = np.linalg.norm(quaternions, axis=1, keepdims=True)
    quaternions = quaternions / norms
    K = np.cross(np.eye(3), quaternions[:, None, :3])
    poses = np.tile(np.eye(4), (len(table), 1, 1))
    poses[:, :3, :3] += 2 * quaternions[:, 3, None, None] * K + 2 * K @ K
    poses[:, :3, 3] = table[:, :3]
    return poses, np.abs(norms[:, 0] - 1) < 0.02


def format_seconds(stamp_ns: int) -> str:
    seconds, nanoseconds = divmod(abs(int(stamp_ns)), 10**9)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d}"


def write_tum(path: Path | str, trajectory: Trajectory) -> None:
    lines = (
        f"{format_seconds(stamp)} {_join([*T[:3, 3], *se3.to_quaternion(T)], ' ')}\n"
        for stamp, T in zip(trajectory.stamps_ns, trajectory.poses, strict=True)
    )
    atomic.write_text(path, "".join(lines))


def write_kitti(path: Path | str, trajectory: Trajectory) -> None:
    atomic.write_text(path, "".join(f"{_join(T[:3].ravel().tolist(), ' ')}\n" for T in trajectory.poses))


def write_euroc(path: Path | str, trajectory: Trajectory) -> None:
    heading = (
        "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n"
    )
    lines = (
        f"{stamp},{_join([*T[:3, 3], *np.roll(se3.to_quaternion(T), 1)], ',')}\n"
        for stamp, T in zip(trajectory.stamps_ns, trajectory.poses, strict=True)
    )
    atomic.write_text(path, heading + "".join(lines))


def _join(values: list[float], separator: str) -> str:
    return separator.join(f"{value:.9f}" for value in values)
