"""Further pairs on a simulated vehicle."""

from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.simulation import paths
from semidense_slam.simulation.scene import Scene

_RING_RADIUS = 0.4  # from the vehicle's axis to the middle of each pair, in baselines
_DELAYS = (0.0, 0.5, -0.25)  # of each pair's own trigger, in periods


def with_pairs(first: Scene, pairs: int, staggered: bool, take_turns: bool, flex_deg: float) -> Scene:
    """So many like pairs, spread evenly round the vehicle, whose mounts drift by up to `flex_deg`.

    `staggered` pairs have triggers of their own. Pairs that `take_turns` see one at a time, for equally long.
    """
    period_s, count = 1 / first.cameras.rate_hz, len(first)
    turn_of = np.arange(count) * pairs // count
    scenes = []
    for pair in range(pairs):
        scene = replace(first, gains=first.gains * (turn_of == pair)[:, None]) if take_turns else first
        if pair:
            delay = _DELAYS[pair] * staggered
            mount = _mount(2 * np.pi * pair / pairs, se3.distance_m(first.cameras.T_left_right))
            rng, times_s = np.random.default_rng([first.seed, 6, pair]), np.arange(count) * period_s
            mount_flex, flex_rad = (np.radians(flex_deg) * paths.drift(rng, times_s) for _ in range(2))
            bends = [se3.exp(np.r_[0, 0, 0, turn]) for turn in mount_flex]
            scene = replace(
                scene,
                poses=_delayed(first.poses, delay) @ mount @ bends,
                twists_per_s=first.twists_per_s @ se3.adjoint(se3.inverse(mount)).T,
                flex_rad=flex_rad,
                mover_poses=_delayed(first.mover_poses, delay),
                pair=pair,
                T_first_left=mount,
                delay_ns=round(delay * period_s * 1e9),
            )
        scenes.append(scene)
    return replace(scenes[0], further_pairs=tuple(scenes[1:]))


def _mount(heading_rad: float, baseline_m: float) -> Pose:
    T_first_axis = se3.from_parts(np.eye(3), baseline_m * np.array([0.5, 0, -_RING_RADIUS]))
    return T_first_axis @ se3.exp(np.array([0, 0, 0, 0, -heading_rad, 0])) @ se3.inverse(T_first_axis)


def _delayed(poses: Array, periods: float) -> Array:
    if not periods or len(poses) < 2:
        return poses
    from scipy.interpolate import CubicSpline  # slow to import

    frames = np.arange(len(poses))
    return np.array([se3.normalized(pose) for pose in CubicSpline(frames, poses)(frames + periods)])
