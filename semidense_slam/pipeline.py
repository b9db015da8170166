"""The whole method: features track every frame, keyframes are aligned and mapped, a graph closes loops."""

from collections.abc import Sequence

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Imu
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.graph.store import Store
from semidense_slam.mapping.mapper import KeyframeMapper
from semidense_slam.odometry.odometry import Odometry, PendingCandidate, Schedule, at_once
from semidense_slam.timing import new_timings, timed
from semidense_slam.values import (
    Keyframe,
    KeyframeCandidate,
    PointCloud,
    StereoFrame,
    TrackedFrame,
    Trajectory,
)


class Slam:
    """Stereo SLAM on rectified 8-bit pairs. Public are `track`, `add_imu`, `trajectory` and `point_cloud`.

    `track` runs the three steps in turn, `runner` gives each a thread, and each ROS node runs one.
    """

    def __init__(
        self,
        rig: StereoRig,
        config: Config | None = None,
        store: Store | None = None,
        localize: bool = False,
        *,
        imu: Imu | None = None,
    ) -> None:
        self.rig, self.config = rig, config or Config()
        self._odometry = Odometry(rig, self.config, imu)
        self._has_imu = imu is not None
        self._mapper = KeyframeMapper(rig, self.config)
        self.graph = KeyframeGraph(rig, self.config.graph, self.config.mode == "slam", store, localize)
        self._last_ns: int | None = None
        self.last_keyframe: Keyframe | None = None
        self.timings_ms = new_timings()

    def track(self, left: Image, right: Image, stamp_ns: int) -> TrackedFrame:
        """Take the next pair, and give its odometry. The images are copied, so the caller may reuse them."""
        pair = StereoFrame(stamp_ns, self.rig.checked(left).copy(), self.rig.checked(right).copy())
        frame, candidate = self.follow_features(pair)
        self.graph.add_frame(frame)
        if candidate is not None:
            self.close_loops(self.map_keyframe(candidate()))
        return frame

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
        self, pair: StereoFrame, schedule: Schedule = at_once
    ) -> tuple[TrackedFrame, PendingCandidate | None]:
        """Every frame: measure the motion. A keyframe goes to the window, whose work `schedule` starts."""
        if self._last_ns is not None and pair.stamp_ns <= self._last_ns:
            raise SlamError(f"Stamp {pair.stamp_ns} is not after {self._last_ns}. Give the pairs in order.")
        self._last_ns = pair.stamp_ns
        result = self._odometry.track(pair, schedule)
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
        return self._odometry.masked_rig

    def set_rig(self, rig: StereoRig) -> None:
        """For a calibration or a mask that changes on the way. The image size stays."""
        self.rig = rig
        self._odometry.set_rig(rig)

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
