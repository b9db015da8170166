"""What a run notices about its input: a stable code, the frames concerned, the cause and the remedy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from semidense_slam.values import Condition, TrackedFrame

_MERGED_GAP_NS = 1_000_000_000  # a condition that returns within this time is the same finding
_SETTLING_NS = {Condition.CAMERAS_TURNED: 1_000_000_000}  # before its figures are worth announcing


def _turned(frame: TrackedFrame) -> str:
    pitch, yaw, roll = (math.degrees(angle) for angle in frame.misalignment[:3])
    return (
        f"The right camera has turned since its calibration: pitch {pitch:+.2f}°, yaw {yaw:+.2f}°, roll "
        f"{roll:+.2f}°. That is corrected. Tighten the mount, and calibrate again or "
        "use refined_calibration.yaml."
    )


_MESSAGES: dict[Condition, str | Callable[[TrackedFrame], str]] = {
    Condition.CAMERAS_TURNED: _turned,
}


@dataclass(frozen=True)
class Finding:
    condition: Condition
    first_ns: int
    last_ns: int
    message: str

    @property
    def code(self) -> str:
        return code_of(self.condition)


def code_of(condition: Condition) -> str:
    return str(condition.name).lower()


class FindingLog:
    """Joins the conditions of consecutive frames into findings."""

    def __init__(self) -> None:
        self.findings: list[Finding] = []
        self._latest: dict[Condition, int] = {}  # the index of each condition's newest finding
        self._announced: set[int] = set()

    def add(self, frame: TrackedFrame) -> list[Finding]:
        """Gives the findings that are news with this frame."""
        news = []
        for condition in Condition(frame.conditions):
            text = _MESSAGES[condition]
            finding = Finding(
                condition, frame.stamp_ns, frame.stamp_ns, text(frame) if callable(text) else text
            )
            index = self._latest.get(condition)
            if index is None or frame.stamp_ns - self.findings[index].last_ns > _MERGED_GAP_NS:
                index = self._latest[condition] = len(self.findings)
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
