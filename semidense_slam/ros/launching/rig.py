"""The mounts of a rig's further pairs as parameters of `feature_odometry`."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from semidense_slam.errors import SlamError
from semidense_slam.ros.launching.plan import NodeSpec
from semidense_slam.ros.settings import split_list

if TYPE_CHECKING:
    from semidense_slam.arrays import Pose
    from semidense_slam.geometry.calibration import StereoCalibration

CALIBRATIONS = ("calib", "calib2", "calib3")


def calibrated_pairs(parameters: Mapping[str, Any]) -> list["StereoCalibration | None"]:
    """None for those without a calibration. If one is faulty, the node that uses it names the fault."""
    calibrations: list[StereoCalibration | None] = [None] * len(CALIBRATIONS)
    if parameters.get("calib"):
        from semidense_slam.io.calibration.files import files_by_pair  # slow to import

        with suppress(SlamError):
            by_pair = files_by_pair(split_list(parameters.get(name, "")) for name in CALIBRATIONS)
            for number, files in enumerate(by_pair if any(by_pair[1:]) else ()):
                calibrations[number] = files.read() if files else None
    return calibrations


def stated_mounts(
    calibrations: Sequence["StereoCalibration | None"], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Less the parameters that the user has `given`. A number of `pairs` among those is also a limit."""
    first, stated = calibrations[0], {"max_pairs": given["pairs"]} if "pairs" in given else {}
    for number, own in enumerate(calibrations[1:], 2):
        if first and own and (mount := own.beside(first).T_first_left) is not None:
            stated[f"mount{number}"] = pose_text(mount)
    return {name: value for name, value in stated.items() if name not in given}


def pose_text(T: "Pose") -> str:
    from semidense_slam.geometry import se3

    return " ".join(repr(float(value)) for value in (*T[:3, 3], *se3.to_quaternion(T)))


def for_odometry(nodes: Iterable[NodeSpec], parameters: Mapping[str, Any]) -> tuple[NodeSpec, ...]:
    return tuple(
        replace(node, parameters={**node.parameters, **parameters})
        if node.executable == "feature_odometry"
        else node
        for node in nodes
    )
