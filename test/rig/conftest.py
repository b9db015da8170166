from dataclasses import replace

import numpy as np
import pytest

from semidense_slam import Slam
from semidense_slam.geometry import se3
from semidense_slam.simulation.scenes import make_scene


class Ring:
    """Three rectified pairs with triggers of their own."""

    def __init__(self, name="room", frames=60, **options):
        self.scene = make_scene(
            name,
            2,
            frames,
            rectified=True,
            scale=0.4,
            moving_object=False,
            pairs=3,
            staggered=True,
            **options,
        )
        self.scenes = self.scene, *self.scene.further_pairs
        self.frames = [list(own) for own in self.scenes]

    def fly(self, change=lambda pair, index, frame: frame, turn_deg=0.0, pairs=3, **options):
        """`change` may give None, for a pair that sends nothing. The second pair's stated mount is turned."""
        further = [(own.rig, own.T_first_left) for own in self.scenes[1:pairs]]
        if turn_deg:
            further[0] = further[0][0], further[0][1] @ se3.exp(np.radians([0, 0, 0, turn_deg, 0, 0]))
        slam, tracked = Slam(self.scene.rig, further_pairs=further, **options), []
        for index, frames in enumerate(zip(*self.frames[:pairs], strict=True)):
            first, *others = (change(pair, index, frame) for pair, frame in enumerate(frames))
            for number, frame in enumerate(others, 1):
                if frame:
                    slam.add_pair(number, frame.left, frame.right, frame.stamp_ns)
            tracked.append(slam.track(first and first.left, first and first.right, frames[0].stamp_ns))
        return slam, tracked

    def errors_m(self, poses):
        truth = np.linalg.inv(self.scene.poses[0]) @ self.scene.poses
        return np.linalg.norm(np.array(poses)[:, :3, 3] - truth[:, :3, 3], axis=1)

    @staticmethod
    def black(frame):
        return replace(frame, left=0 * frame.left, right=0 * frame.right)


@pytest.fixture(scope="session")
def ring():
    return Ring()


@pytest.fixture(scope="session")
def there_and_back():
    return Ring("return", None)
