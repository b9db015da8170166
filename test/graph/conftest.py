"""Flights through rendered scenes, with true depth and odometry whose errors the tests choose."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import Constraint, DepthMap, Keyframe, TrackedFrame

SIGMAS = np.repeat([0.004, 0.002], 3)  # of odometry from one keyframe to the next


@dataclass(frozen=True)
class Flight:
    scene: object
    views: list  # keyframes at their true poses, without constraints

    @classmethod
    def render(cls, scene, step):
        views = []
        for index in range(0, len(scene), step):
            frame = scene.frame(index)
            has_depth = np.abs(np.gradient(frame.left.astype(float), axis=1)) > 3
            inverse_depth = (has_depth / scene.depth(index)).astype(np.float32)
            depth = DepthMap(inverse_depth, np.square(inverse_depth * np.float32(0.005)))
            views.append(Keyframe(frame.stamp_ns, 0, frame.left, depth, scene.poses[index], ()))
        return cls(scene, views)

    def keyframes(self, indices=None, bias=0.0, biased=1000, lost_at=(), gravity=False):
        """One every 0.2 s, the first `biased` with a drift. At `lost_at` a segment begins, a metre off."""
        rng, result, segment = np.random.default_rng(0), [], 0
        indices = range(len(self.views)) if indices is None else indices
        for count, index in enumerate(indices):
            stamp_ns, pose, constraints = count * 200_000_000, np.eye(4), ()
            if result:
                motion = se3.between(
                    self.views[indices[count - 1]].T_reckoned_cam, self.views[index].T_reckoned_cam
                )
                motion = motion @ se3.exp(rng.normal(0, SIGMAS) + bias * (count <= biased))
                pose = result[-1].T_reckoned_cam @ motion
                constraints = (Constraint(result[-1].stamp_ns, stamp_ns, motion, np.diag(SIGMAS**-2)),)
            if count in lost_at:
                segment, pose, constraints = segment + 1, pose @ se3.exp(np.array([1, 0, 0, 0, 0.5, 0])), ()
            fields = {
                "stamp_ns": stamp_ns,
                "segment": segment,
                "T_reckoned_cam": pose,
                "constraints": constraints,
            }
            if gravity:
                fields |= {"gravity": self.down(index), "gravity_sigma_rad": np.radians(0.1)}
            result.append(replace(self.views[index], **fields))
        return result

    def fly(self, keyframes, close_loops=True, store=None, localize=False, **tuning):
        rig = (keyframes and keyframes[0].rig) or self.scene.rig
        graph = KeyframeGraph(rig, GraphConfig(**tuning), close_loops, store, localize)
        for keyframe in keyframes:
            pose, segment = keyframe.T_reckoned_cam, keyframe.segment
            graph.add_frame(TrackedFrame(keyframe.stamp_ns, pose, np.eye(6), True, segment, 100))
            graph.add_keyframe(keyframe)
        graph.finish()
        return graph

    def down(self, index):
        """In that view's camera."""
        return -self.views[index].T_reckoned_cam[2, :3]

    def tilts_deg(self, graph, indices):
        """Of each frame against the map's gravity, or without one against the first view's."""
        downs = (self.down(0) if graph.gravity is None else graph.gravity) @ graph.trajectory().poses[
            :, :3, :3
        ]
        return np.degrees(np.linalg.norm(np.cross(downs, [self.down(index) for index in indices]), axis=1))

    def errors_m(self, graph, indices=None):
        """Of each frame's position, with the map's origin at the first view."""
        truth = np.array(
            [se3.between(self.views[0].T_reckoned_cam, view.T_reckoned_cam) for view in self.views]
        )
        truth = truth if indices is None else truth[list(indices)]
        return np.linalg.norm(graph.trajectory().poses[:, :3, 3] - truth[:, :3, 3], axis=1)


@pytest.fixture(scope="session")
def room():
    """Two laps of 50 keyframes each."""
    return Flight.render(make_scene("room", 3, rectified=True, scale=0.5), step=5)


@pytest.fixture(scope="session")
def corridors():
    return Flight.render(make_scene("corridors", 3, rectified=True, scale=0.4), step=6)
