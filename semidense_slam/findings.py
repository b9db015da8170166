"""What a run notices about its input: a stable code, the frames concerned, the cause and the remedy."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from semidense_slam.values import Condition, PairState, TrackedFrame

_MERGED_GAP_NS = 1_000_000_000  # a condition that returns within this time is the same finding
_SETTLING_NS = {Condition.CAMERAS_TURNED: 1_000_000_000}  # before its figures are worth announcing

IDENTICAL_IMAGES = (
    "The left and right images are identical, so there is no depth. Check that the two topics, folders or "
    "devices are not the same camera."
)


def _turned(pair: PairState) -> str:
    pitch, yaw, roll = (math.degrees(angle) for angle in pair.misalignment[:3])
    return (
        f"The right camera has turned since its calibration: pitch {pitch:+.2f}°, yaw {yaw:+.2f}°, roll "
        f"{roll:+.2f}°. That is corrected. Tighten the mount, and calibrate again or "
        "use refined_calibration.yaml."
    )


_MESSAGES: dict[Condition, str | Callable[[PairState], str]] = {
    Condition.CAMERAS_TURNED: _turned,
    Condition.FIXED_PART: (
        "Something stays fixed in the left image while the world moves: a part of the vehicle, or dirt on "
        "the lens. It is masked, and kept out of the map. Clean the lens, or give it as rectify.left_mask."
    ),
    Condition.PROJECTOR: (
        "The images are full of a projector's dots, which move with the camera. They are filtered out, at a "
        "cost in accuracy. Turn the projector off."
    ),
    Condition.TOO_FAR: (
        "The scene is too far for the baseline: its disparities are only a few pixels. The scale is "
        "uncertain, as the covariance says, and the map stays empty. Go nearer, or widen the baseline."
    ),
    Condition.OUT_OF_STEP: (
        "The left and right images are out of step: one fits the other's earlier frame better. Trigger both "
        "cameras together, and check how the driver pairs and stamps their images."
    ),
    Condition.IDENTICAL_IMAGES: IDENTICAL_IMAGES,
    Condition.FROZEN: (
        "The images are frozen: the same one comes again under a new stamp. Check the driver and cable."
    ),
    Condition.SWAPPED: (
        "The left and right images have changed places. Name each camera by its serial number."
    ),
    Condition.ONE_SIDE_BLIND: (
        "One camera is dark or covered while the other sees. Check its lens, cap, exposure and cable."
    ),
    Condition.ROWS_MISALIGNED: (
        "The rows of the two images no longer align, and no small turn of a camera explains it. Check that "
        "both see the same scene at the same instant, and calibrate again."
    ),
    Condition.IMU_GAPS: (
        "The IMU's samples have gaps, or have stopped. Short gaps are bridged, and stereo goes on alone "
        "through long ones. Check its topic, driver and cable; if there is no IMU, give imu:=none."
    ),
    Condition.IMU_SATURATED: (
        "The IMU is saturated: readings stop at the end of its range, and count for little there. Choose a "
        "wider range in its driver, and damp its mount."
    ),
    Condition.IMU_IN_G: (
        "The accelerometer does not read about 9.81: its units are g or another, or gravity has been taken "
        "out. Stereo goes on alone. Give raw accelerations in m/s²."
    ),
    Condition.IMU_IN_DEGREES: (
        "The gyroscope reads 57 times what the cameras see: its units are degrees a second. Stereo goes on "
        "alone. Give rad/s."
    ),
    Condition.IMU_MIRRORED: (
        "The IMU fits the cameras' motion only with an axis mirrored. Stereo goes on alone. Check the sign "
        "of each axis in its driver: the frame must be right-handed, and at rest the acceleration points up."
    ),
    Condition.IMU_MOUNT: (
        "The IMU's mount is wrong: it turns about other axes than the calibration or TF says. Stereo goes "
        "on alone. Check the transform from the IMU to the left camera, and which way round it is."
    ),
    Condition.IMU_CLOCK: (
        "The IMU is on another clock than the cameras, or its samples come late. Stereo goes on alone. Stamp "
        "both by one clock, to within 30 ms, or give the time offset in the calibration."
    ),
    Condition.IMU_INCONSISTENT: (
        "The IMU does not measure the motion that the cameras see. Stereo goes on alone. Check that it is "
        "fixed to them, and check its units, axes and clock."
    ),
    Condition.PAIR_SILENT: "No images arrive, and the others go on alone. Check its cable and its clock.",
    Condition.PAIR_OUTVOTED: (
        "It does not see the motion that the other pairs see, and is left out. Check its mount, and "
        "which way round that is given, unless something that moves fills its view."
    ),
    Condition.MOUNT_TURNED: (
        "It has turned against the first pair since its calibration. That is corrected. Tighten the frame, "
        "and calibrate again or use refined_calibration.yaml."
    ),
}


@dataclass(frozen=True)
class Finding:
    condition: Condition
    first_ns: int
    last_ns: int
    message: str
    pair: int = 0

    @property
    def code(self) -> str:
        return self.condition.code


def _findings(frame: TrackedFrame) -> Iterator[Finding]:
    """Among several pairs, a finding names the one that it is about."""
    for condition in Condition(frame.conditions):
        text, concerned = _MESSAGES[condition], [pair for pair in frame.pairs if pair.conditions & condition]
        for pair in concerned or filter(None, [frame.pair(0)]):
            name = f"Pair {pair.number + 1} of the rig: " if concerned else ""
            message = name + (text(pair) if callable(text) else text)
            yield Finding(condition, frame.stamp_ns, frame.stamp_ns, message, pair.number)


class FindingLog:
    """Joins the conditions of consecutive frames into findings."""

    def __init__(self) -> None:
        self.findings: list[Finding] = []
        self._latest: dict[
            tuple[Condition, int], int
        ] = {}  # the newest finding's index, by condition and pair
        self._announced: set[int] = set()

    def add(self, frame: TrackedFrame) -> list[Finding]:
        """Gives the findings that are news with this frame."""
        news = []
        for finding in _findings(frame):
            condition, index = finding.condition, self._latest.get((finding.condition, finding.pair))
            if index is None or frame.stamp_ns - self.findings[index].last_ns > _MERGED_GAP_NS:
                index = self._latest[condition, finding.pair] = len(self.findings)
                self.findings.append(finding)
            self.findings[index] = finding = replace(finding, first_ns=self.findings[index].first_ns)
            is_settled = finding.last_ns - finding.first_ns >= _SETTLING_NS.get(condition, 0)
            if is_settled and index not in self._announced:
                self._announced.add(index)
                news.append(finding)
        return news

    def current(self, stamp_ns: int) -> list[Finding]:
        """The announced findings that held within the last second."""
        newest = (self.findings[index] for index in self._latest.values() if index in self._announced)
        return [finding for finding in newest if stamp_ns - finding.last_ns <= _MERGED_GAP_NS]

    def unannounced(self) -> list[Finding]:
        return [finding for index, finding in enumerate(self.findings) if index not in self._announced]
