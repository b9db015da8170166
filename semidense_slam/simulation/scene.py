"""A rig on a path through a world, with everything that is true about it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.lenses import Equidistant, Lens, RadialTangential
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.imu import ImuSamples
from semidense_slam.simulation import inertial, surfaces
from semidense_slam.simulation.optics import Optics, Rig, VirtualCamera
from semidense_slam.simulation.paths import T_BODY_CAM
from semidense_slam.simulation.raycast import RayCaster
from semidense_slam.simulation.recordings import Recording
from semidense_slam.simulation.textures import make_atlas
from semidense_slam.simulation.world import moved
from semidense_slam.values import StereoFrame, Trajectory

_FIRST_STAMP_NS = 1_700_000_000 * 10**9


@dataclass(frozen=True, eq=False)
class Scene:
    """Frames are rendered on demand, in any order, and are the same every time. Arrays have a row a frame."""

    seed: int
    cameras: Rig
    faces: Array
    poses: Array  # T_world_cam of the left camera
    twists_per_s: Array  # of the left camera, in its frame
    gains: Array  # (n, 2): exposure of the left and the right camera
    flex_rad: Array  # (n, 3): how the right camera is turned away from its calibration
    mover: Array | None  # faces of the moving object
    mover_poses: Array
    recording: Recording | None = None  # that `poses` follow
    further_pairs: tuple["Scene", ...] = ()  # the same flight, as the rig's other pairs see it
    # Of such a pair: its number from 0, its mount as calibrated, and how much later it is triggered.
    pair: int = 0
    T_first_left: Pose | None = None
    delay_ns: int = 0

    def __len__(self) -> int:
        return len(self.poses)

    def __iter__(self) -> Iterator[StereoFrame]:
        return map(self.frame, range(len(self)))

    @cached_property
    def truth(self) -> Trajectory:
        """The left optical frame in the world, which has z up."""
        offsets_ns = np.rint(np.arange(len(self)) * 1e9 / self.cameras.rate_hz).astype(np.int64)
        first_ns = self.recording.path.stamps_ns[0] if self.recording else _FIRST_STAMP_NS
        return Trajectory(first_ns + self.delay_ns + offsets_ns, self.poses)

    @cached_property
    def imu_samples(self) -> ImuSamples:
        return self.recording.samples if self.recording else inertial.measure(self.truth, self.seed)

    @cached_property
    def calibration(self) -> StereoCalibration:
        """As it is without flex."""
        left, right = _describe(self.cameras.left), _describe(self.cameras.right)
        flown = self.recording
        T_body_cam, imu = (flown.T_body_cam, flown.imu) if flown else (T_BODY_CAM, inertial.IMU)
        pair = StereoCalibration(left, right, self.cameras.T_left_right, T_body_cam, imu=imu)
        if self.T_first_left is None:
            return pair
        return replace(
            pair, T_body_left=T_body_cam @ self.T_first_left, imu=None, T_first_left=self.T_first_left
        )

    @cached_property
    def rig(self) -> StereoRig:
        """The rig of the frames, for a scene that is rectified."""
        left, right = self.cameras.left, self.cameras.right
        if not left == right == left.pinhole():
            raise ValueError("These frames need rectifying; make the scene with rectified=True.")
        baseline_m = se3.distance_m(self.cameras.T_left_right)
        return StereoRig(left.fx, left.fy, left.cx, left.cy, baseline_m, left.width, left.height)

    def T_left_right(self, index: int) -> Pose:
        """As it truly is, with flex."""
        return self.cameras.T_left_right @ se3.exp(np.append(np.zeros(3), self.flex_rad[index]))

    def frame(self, index: int) -> StereoFrame:
        faces, atlas, images = self._faces_at(index), make_atlas(self.seed), []
        for side, T_left_cam in enumerate((np.eye(4), self.T_left_right(index))):
            T_cam_world = se3.inverse(self.poses[index] @ T_left_cam)
            twist = se3.adjoint(se3.inverse(T_left_cam)) @ self.twists_per_s[index]
            seed = [self.seed, 2 * self.pair + side, index % len(self)]
            images.append(
                self._pair[side].shoot(faces, atlas, T_cam_world, twist, self.gains[index, side], seed)
            )
        return StereoFrame(int(self.truth.stamps_ns[index]), *images)

    def depth(self, index: int, rig: StereoRig | None = None) -> Array:
        """True depth in a frame's left image, once rectified to `rig` (default: `self.rig`)."""
        rig = rig or self.rig
        T_world_rect = self.poses[index] @ rig.T_optical_rect
        return self.depth_at(T_world_rect, rig, index)

    def depth_at(self, T_world_rect: Pose, rig: StereoRig, index: int | None = None) -> Array:
        """z in metres, infinite in the sky. The moving object is there only if a frame's `index` is given."""
        caster, ray_z = _depth_camera(Optics(rig.width, rig.height, rig.fx, rig.fy, rig.cx, rig.cy))
        faces = self.faces if index is None else self._faces_at(index)
        _, inverse_range = caster.cast(faces, make_atlas(self.seed), se3.inverse(T_world_rect))
        with np.errstate(divide="ignore"):
            return ray_z / inverse_range

    def surface_distance(self, points: Array) -> Array:
        """From points (n, 3) of the world to the nearest surface that stands still."""
        return surfaces.distance(self.faces, points)

    def surface_points(self, spacing_m: float, heights_m: tuple[float, float] = (-np.inf, np.inf)) -> Array:
        """Points (n, 3) on every still surface within a band of world z: the cells they hit are occupied."""
        return surfaces.sample(self.faces, spacing_m, heights_m)

    @cached_property
    def _pair(self) -> list[VirtualCamera]:
        rng = np.random.default_rng([self.seed, 1])
        return [
            VirtualCamera(lens, self.cameras.sensor, rng) for lens in (self.cameras.left, self.cameras.right)
        ]

    def _faces_at(self, index: int) -> Array:
        if self.mover is None:
            return self.faces
        return np.concatenate([self.faces, moved(self.mover, self.mover_poses[index])])


def _describe(optics: Optics) -> Camera:
    pinhole = optics.fx, optics.fy, optics.cx, optics.cy
    model = Equidistant if optics.fisheye else RadialTangential
    lens = model(*pinhole, optics.distortion) if any(optics.distortion) else Lens(*pinhole)
    return Camera(lens, optics.width, optics.height)


@lru_cache(maxsize=2)
def _depth_camera(optics: Optics) -> tuple[RayCaster, Array]:
    ray_z = optics.rays_at(*np.meshgrid(np.arange(optics.width), np.arange(optics.height)))[2]
    return RayCaster(optics.rays_at, optics.width, optics.height), ray_z.astype(np.float32)
