"""What the stages hand to each other. Values are never changed once made.

`cam` is the first rectified left camera (x right, y down, z forward), and also the rig's body.
`odom` and `reckoned` are both `cam` at the
first frame: `reckoned` poses chain the tracker's steps, and `odom` poses also take in what the window has
learnt since. A keyframe is known by its stamp. Uncertainties follow the convention of `geometry.se3`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntFlag, auto

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig, ViewId

# One feature seen in one keyframe, as measured: the right image has it at (u - disparity, v + vertical).
# `id` is the same in every keyframe that sees it. The weights are the information matrix of (u, v), and the
# information of the disparity and of `vertical`, which is 0 where none was measured.
TRACK_DTYPE = np.dtype(
    [("id", "<u4")]
    + [(name, "<f4") for name in ("u", "v", "disparity", "weight_uu", "weight_uv", "weight_vv", "weight_d")]
    + [(name, "<f4") for name in ("vertical", "weight_vertical")]
)
MISALIGNMENT_SIZE = 8  # see `geometry.misalignment`


@dataclass(frozen=True, eq=False)
class StereoFrame:
    stamp_ns: int
    left: Image
    right: Image
    # Of a rectified fisheye pair: the images of its other views.
    periphery: Sequence[tuple[Image, Image]] = field(default=(), kw_only=True)

    def view(self, part: int) -> "StereoFrame | None":
        if not part:
            return self
        try:
            return StereoFrame(self.stamp_ns, *self.periphery[part - 1])
        except IndexError:  # a view that is fetched now may also fail to come
            return None


@dataclass(frozen=True, eq=False)
class RigFrame:
    """What the pairs took at about one instant. It has the stamp of the first pair that is there."""

    stamp_ns: int
    pairs: Mapping[int, StereoFrame]

    @classmethod
    def of(cls, frame: "RigFrame | StereoFrame") -> "RigFrame":
        return frame if isinstance(frame, RigFrame) else cls(int(frame.stamp_ns), {0: frame})

    def delayed(self, delay_ns: int) -> "RigFrame":
        pairs = {pair: replace(own, stamp_ns=own.stamp_ns + delay_ns) for pair, own in self.pairs.items()}
        return RigFrame(self.stamp_ns + delay_ns, pairs)


class Condition(IntFlag):
    """What odometry can notice about a frame."""

    CAMERAS_TURNED = auto()
    FIXED_PART = auto()
    PROJECTOR = auto()
    TOO_FAR = auto()
    OUT_OF_STEP = auto()
    IDENTICAL_IMAGES = auto()
    FROZEN = auto()
    SWAPPED = auto()
    ONE_SIDE_BLIND = auto()
    ROWS_MISALIGNED = auto()
    IMU_GAPS = auto()
    IMU_SATURATED = auto()
    IMU_IN_G = auto()
    IMU_IN_DEGREES = auto()
    IMU_MIRRORED = auto()
    IMU_MOUNT = auto()
    IMU_CLOCK = auto()
    IMU_INCONSISTENT = auto()
    PAIR_SILENT = auto()
    PAIR_OUTVOTED = auto()
    MOUNT_TURNED = auto()

    @property
    def code(self) -> str:
        return str(self.name).lower()


# Those under which a pair measures nothing.
FAULTS = (
    Condition.OUT_OF_STEP
    | Condition.IDENTICAL_IMAGES
    | Condition.FROZEN
    | Condition.SWAPPED
    | Condition.ONE_SIDE_BLIND
    | Condition.ROWS_MISALIGNED
)


@dataclass(frozen=True, eq=False)
class PairState:
    """What odometry knows of one pair among several."""

    number: int  # from 0
    conditions: int
    misalignment: Array
    T_body_cam: Pose  # as refined


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """The odometry of one frame.

    While tracking is lost the pose coasts on the last velocity and the covariance is large. Tracking resumes
    in a new `segment`, with a keyframe, and `T_odom_cam` stays continuous. A frame that was `carried`, by the
    IMU or from one pair to the next, is not `tracked`, but has a good pose and stays in its segment.
    """

    stamp_ns: int
    T_odom_cam: Pose
    covariance: Array  # 6 × 6, of the motion since the previous frame
    tracked: bool
    segment: int
    inliers: int
    velocity: Array = field(default_factory=lambda: np.zeros(6))  # a twist a second, in `cam`
    velocity_covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))
    T_odom_reckoned: Pose = field(default_factory=lambda: np.eye(4))
    misalignment: Array = field(default_factory=lambda: np.zeros(MISALIGNMENT_SIZE))
    conditions: int = 0  # of `Condition`
    carried: bool = False
    gravity: Array = field(default_factory=lambda: np.zeros(3))  # the unit vector down, in `odom`; 0 unknown
    T_cam_imu: Pose = field(default_factory=lambda: np.eye(4))  # as refined, where gravity is known
    imu_time_offset_s: float = 0.0
    pairs: tuple[PairState, ...] = ()  # where there are several. `conditions` holds those of all.

    def pair(self, number: int) -> PairState | None:
        if not (self.pairs or number):
            return PairState(0, self.conditions, self.misalignment, np.eye(4))
        return next((pair for pair in self.pairs if pair.number == number), None)

    @property
    def has_pose(self) -> bool:
        return self.tracked or self.carried

    @property
    def findings(self) -> tuple[str, ...]:
        """The codes of what holds for this frame."""
        return tuple(condition.code for condition in Condition(self.conditions))

    @property
    def T_reckoned_cam(self) -> Pose:
        return se3.between(self.T_odom_reckoned, self.T_odom_cam)


@dataclass(frozen=True, eq=False)
class Constraint:
    """A measured motion between two keyframes."""

    from_ns: int
    to_ns: int
    T_from_to: Pose
    information: Array  # 6 × 6


@dataclass(frozen=True, eq=False)
class KeyframeCandidate:
    """A frame that odometry chose for mapping. `constraints` are a `Keyframe`'s, from features alone.

    Its views are as a `Keyframe` has them.
    """

    stamp_ns: int
    segment: int
    left: Image
    right: Image
    T_reckoned_cam: Pose
    covariance: Array  # 6 × 6, of the reckoned motion since the previous candidate
    tracks: Array  # of TRACK_DTYPE
    constraints: tuple[Constraint, ...] = ()
    misalignment: Array = field(default_factory=lambda: np.zeros(MISALIGNMENT_SIZE))
    variance_inflation: float = 1.0  # how much less than their information the constraints are worth
    disparity_px: float = 0.0  # of the nearer features
    rig: StereoRig | None = None  # with the masks that odometry has learnt
    gravity: Array = field(default_factory=lambda: np.zeros(3))  # as a `Keyframe` has it
    gravity_sigma_rad: float = math.inf
    view: ViewId = field(default_factory=ViewId)
    T_body_cam: Pose = field(default_factory=lambda: np.eye(4))
    mount_sigma_rad: float = 0.0
    further_views: tuple["KeyframeCandidate", ...] = ()

    @property
    def views(self) -> tuple["KeyframeCandidate", ...]:
        return self, *self.further_views


@dataclass(frozen=True, eq=False)
class DepthMap:
    """float32 images, both 0 where depth is unknown."""

    inverse_depth: Array  # 1/m
    variance: Array  # 1/m²


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A mapped keyframe.

    `constraints` join consecutive keyframes of the segment, oldest first, and end at this one; the first
    keyframe of a segment has none. Each replaces any earlier constraint between the same two keyframes.

    Image, depth, `rig` and `T_body_cam` are of the first view that saw something. Each of the others is a
    keyframe with the same stamp and pose, and without constraints.
    """

    stamp_ns: int
    segment: int
    image: Image
    depth: DepthMap
    T_reckoned_cam: Pose
    constraints: tuple[Constraint, ...]
    rig: StereoRig | None = None  # as its candidate had it
    gravity: Array = field(default_factory=lambda: np.zeros(3))  # the unit vector down, in `cam`; 0 unknown
    gravity_sigma_rad: float = math.inf  # most of that error is shared with the neighbouring keyframes
    view: ViewId = field(default_factory=ViewId)
    # Where the view's camera was as it took the image, in the body at the stamp.
    T_body_cam: Pose = field(default_factory=lambda: np.eye(4))
    mount_sigma_rad: float = 0.0
    further_views: tuple["Keyframe", ...] = ()

    @property
    def views(self) -> tuple["Keyframe", ...]:
        return self, *self.further_views


@dataclass(frozen=True, eq=False)
class Trajectory:
    stamps_ns: Array  # int64 (n,)
    poses: Array  # (n, 4, 4)
    tracked: Array | None = None  # bool (n,), where known


@dataclass(frozen=True, eq=False)
class PointCloud:
    points: Array  # float32 (n, 3)
    intensities: Array  # uint8 (n,)
