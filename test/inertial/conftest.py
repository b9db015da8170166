from dataclasses import replace

import numpy as np
import pytest

from semidense_slam import Config, Slam
from semidense_slam.io.imu import ImuFeed
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import StereoFrame


class Flight:
    """A scene with its frames rendered, to be flown with a spoilt IMU or spoilt images."""

    def __init__(self, scene, rig=None):
        self.rig = rig or scene.rig
        self.scene, self.frames, self.imu, self.samples = (
            scene,
            list(scene),
            scene.calibration.imu,
            scene.imu_samples,
        )

    def slam(self, imu=None):
        return Slam(self.rig, Config(), imu=imu or self.imu)

    def fly(self, frames=None, imu=None, slam=None, **columns):
        """Odometry alone, or with a `slam` all stages. `columns` replace those of the samples."""
        own, tracked = slam or self.slam(imu), []
        feed = ImuFeed(replace(self.samples, **columns), None)
        for frame in frames or self.frames:
            for _, stamp_ns, rate, force in feed.before(frame.stamp_ns):
                own.add_imu(rate, force, stamp_ns)
            if slam:
                tracked.append(slam.track(frame.left, frame.right, frame.stamp_ns))
            else:
                tracked.append(own.follow_features(frame)[0])
        return tracked

    def darkened(self, indices):
        """With the noise of a sensor at high gain."""
        noise = (
            np.random.default_rng(0)
            .normal(3, 3, (len(self.frames), 2, *self.rig.shape))
            .clip(0)
            .astype(np.uint8)
        )
        return [StereoFrame(f.stamp_ns, *noise[i]) if i in indices else f for i, f in enumerate(self.frames)]

    def errors_m(self, tracked):
        poses = self.scene.poses[: len(tracked)]
        return np.linalg.norm((poses[0] @ [frame.T_odom_cam for frame in tracked] - poses)[:, :3, 3], axis=1)

    def tilts_deg(self, tracked):
        """Of `odom`, as each frame has it."""
        poses = zip(tracked, self.scene.poses, strict=False)
        cosines = [-frame.gravity @ frame.T_odom_cam[:3, :3] @ pose[2, :3] for frame, pose in poses]
        return np.degrees(np.arccos(np.clip(cosines, -1, 1)))


@pytest.fixture(scope="session")
def flight_of():
    return Flight


@pytest.fixture(scope="session")
def flight():
    """Seven seconds of lively flight, from mid-air."""
    scene = make_scene("aggressive", seed=1, frames=140, rectified=True, scale=0.45, moving_object=False)
    return Flight(replace(scene, twists_per_s=scene.twists_per_s / 3))
