"""The whole method: features track every frame, keyframes are aligned and mapped, a graph closes loops."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Imu
from semidense_slam.geometry.rig import Rig, StereoRig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.graph.store import Store
from semidense_slam.mapping.mapper import KeyframeMapper
from semidense_slam.odometry.odometry import Odometry, PendingCandidate, Schedule, at_once
from semidense_slam.timing import new_timings, timed
from semidense_slam.values import (
    Keyframe,
    KeyframeCandidate,
    PointCloud,
    RigFrame,
    StereoFrame,
    TrackedFrame,
    Trajectory,
)


class Slam:
    """Stereo SLAM on rectified 8-bit pairs.

    Public are `track`, `add_imu`, `add_pair`, `trajectory` and `point_cloud`. Each of the `further_pairs` is
    a rig and its left optical frame in the first pair's.

    `track` runs the three steps in turn, `runner` gives each a thread, and each ROS node runs one.
    """

    def __init__(
        self,
        rig: StereoRig | Rig,
        config: Config | None = None,
        store: Store | None = None,
        localize: bool = False,
        *,
        imu: Imu | None = None,
        further_pairs: Sequence[tuple[StereoRig, Pose]] = (),
    ) -> None:
        self.whole_rig = rig if isinstance(rig, Rig) else Rig.of_stereo(rig, further_pairs)
        self.config = config or Config()
        self._odometry = Odometry(self.whole_rig, self.config, imu)
        self._has_imu = imu is not None
        self._mapper = KeyframeMapper(self.rig, self.config)
        closes_loops, window = self.config.mode == "slam", self.config.mapping.window_keyframes
        self.graph = KeyframeGraph(self.rig, self.config.graph, closes_loops, store, localize, window)
        self._added: dict[int, StereoFrame] = {}  # by pair, for the next `track`
        self._last_ns: int | None = None
        self.last_keyframe: Keyframe | None = None
        self.timings_ms = new_timings()

    @property
    def rig(self) -> StereoRig:
        """The first pair's."""
        return self.whole_rig.first

    def track(self, left: Image | None, right: Image | None, stamp_ns: int) -> TrackedFrame:
        """Take the next pair, and give its odometry. The images are copied, so the caller may reuse them.

        While the first of several pairs is out, give None for both.
        """
        if not (left is None and right is None and len(self.whole_rig.centres) > 1):
            self._added[0] = _copied(self.rig, left, right, stamp_ns)
        images, self._added = RigFrame(int(stamp_ns), self._added), {}
        frame, candidate = self.follow_features(images)
        self.graph.add_frame(frame)
        if candidate is not None:
            self.close_loops(self.map_keyframe(candidate()))
        return frame

    def add_pair(self, number: int, left: Image, right: Image, stamp_ns: int) -> None:
        """Take the images of further pair 1 or 2, before the `track` whose stamp is nearest to theirs."""
        if not (number and number in self.whole_rig.centres):
            raise SlamError(
                f"This Slam has no further pair {number}. Give them as further_pairs; they count from 1."
            )
        self._added[number] = _copied(self.whole_rig.centres[number].stereo, left, right, stamp_ns)

    def add_imu(
        self, angular_velocity: Sequence[float] | Array, acceleration: Sequence[float] | Array, stamp_ns: int
    ) -> None:
        """Take the IMU's next sample, in rad/s and m/s². Give those up to a pair's instant before it."""
        if not self._has_imu:
            raise SlamError("This Slam has no IMU. Make it with imu=Imu(T_left_imu).")
        if len(angular_velocity) != 3 or len(acceleration) != 3:
            raise SlamError("A sample of the IMU has three angular velocities and three accelerations.")
        self._odometry.add_imu(int(stamp_ns), [*map(float, angular_velocity), *map(float, acceleration)])

    def follow_features(
        self, images: RigFrame | StereoFrame, schedule: Schedule = at_once
    ) -> tuple[TrackedFrame, PendingCandidate | None]:
        """Every frame: measure the motion. A keyframe goes to the window, whose work `schedule` starts."""
        if self._last_ns is not None and images.stamp_ns <= self._last_ns:
            raise SlamError(f"Stamp {images.stamp_ns} is not after {self._last_ns}. Give the pairs in order.")
        self._last_ns = images.stamp_ns
        result = self._odometry.track(images, schedule)
        self.timings_ms["tracking"].append(self._odometry.tracking_ms)
        return result

    def map_keyframe(self, candidate: KeyframeCandidate) -> Keyframe:
        """Keyframes: stereo depth, direct alignment from the feature prior, fusion with the depth before."""
        with timed(self.timings_ms["mapping"]):
            return self._mapper.map(candidate)

    def close_loops(self, keyframe: Keyframe) -> None:
        """Keyframes: align both ways with nearby and recognised ones, and optimise the pose graph."""
        self.last_keyframe = keyframe
        update = self.graph.add_keyframe(keyframe)
        self.timings_ms["constraint_search"].append(update.search_ms)
        self.timings_ms["optimization"].append(update.optimization_ms)

    @property
    def masked_rig(self) -> StereoRig:
        """With what odometry has found to be the vehicle's own. Keyframes carry it to the later steps."""
        return self._odometry.masked_rig()

    def set_rig(self, rig: Rig | StereoRig) -> None:
        """For a calibration or a mask that changes, or a pair that joins. The first image size stays."""
        self.whole_rig = Rig.of(rig)
        self._odometry.set_rig(self.whole_rig)

    @property
    def odometry(self) -> Odometry:
        """For its node, which finds the IMU's mount and carries the pose on at the IMU's rate."""
        return self._odometry

    def gravity(self, newest: TrackedFrame | None) -> Array:
        """The unit vector down in the map, or 0. Until the graph has it, odometry's stands in."""
        if self.graph.gravity is not None:
            return self.graph.gravity
        if newest is None:
            return np.zeros(3)
        return (self.graph.T_map_reckoned[:3, :3] @ newest.T_odom_reckoned[:3, :3].T) @ newest.gravity

    def trajectory(self) -> Trajectory:
        """The corrected pose of the left camera's optical frame for every pair so far."""
        self.graph.finish()
        rectified = self.graph.trajectory()
        return Trajectory(rectified.stamps_ns, self.rig.to_optical(rectified.poses), rectified.tracked)

    def point_cloud(self) -> PointCloud:
        """The semi-dense map, in the trajectory's frame."""
        self.graph.finish()
        cloud = self.graph.point_cloud()
        return PointCloud(cloud.points @ self.rig.R_optical_rect.T.astype("float32"), cloud.intensities)


def _copied(rig: StereoRig, left: Any, right: Any, stamp_ns: int) -> StereoFrame:
    return StereoFrame(int(stamp_ns), rig.checked(left).copy(), rig.checked(right).copy())
