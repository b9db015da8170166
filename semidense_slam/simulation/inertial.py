"""What an IMU measures along a path."""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.io.imu import ImuSamples
from semidense_slam.simulation.paths import T_BODY_CAM
from semidense_slam.values import Trajectory

RATE_HZ = 200
# An industrial MEMS, a little behind the camera and turned against it.
IMU = Imu(
    se3.inverse(T_BODY_CAM) @ se3.exp(np.array([-0.04, -0.05, 0.01, 0.0, 0.0, 0.0])),
    gyroscope_noise_density=2e-4,
    gyroscope_random_walk=2e-5,
    accelerometer_noise_density=2e-3,
    accelerometer_random_walk=1e-3,
)
_GRAVITY = np.array([0.0, 0.0, -9.81])
_FIRST_BIAS = 0.01, 0.05  # standard deviations, in rad/s and m/s²
_LEAD_NS = 100_000_000  # by which the samples start before the frames, and outlast them


def measure(path: Trajectory, seed: int, imu: Imu = IMU) -> ImuSamples:
    """Along the splines through the left camera's poses, in a world with z up."""
    from scipy.interpolate import CubicSpline  # slow to import
    from scipy.spatial.transform import Rotation, RotationSpline

    stamps_ns = np.arange(path.stamps_ns[0] - _LEAD_NS, path.stamps_ns[-1] + _LEAD_NS, 10**9 // RATE_HZ)
    knots_s, times_s = ((stamps - path.stamps_ns[0]) * 1e-9 for stamps in (path.stamps_ns, stamps_ns))
    poses = path.poses @ imu.T_left_imu
    if len(poses) == 1:
        knots_s, poses = np.arange(2.0), np.repeat(poses, 2, axis=0)
    attitude = RotationSpline(knots_s, Rotation.from_matrix(poses[:, :3, :3]))
    times_s = np.clip(times_s, 0, knots_s[-1])
    force = attitude(times_s).inv().apply(CubicSpline(knots_s, poses[:, :3, 3])(times_s, 2) - _GRAVITY)

    def errors(stream: int, first_bias: float, density: float | None, walk: float | None) -> Array:
        draws = np.random.default_rng([seed, 5, stream]).standard_normal((len(times_s) + 1, 2, 3))
        bias = first_bias * draws[0, 0] + np.cumsum(draws[1:, 0], axis=0) * (walk or 0) / RATE_HZ**0.5
        return bias + draws[1:, 1] * (density or 0) * RATE_HZ**0.5

    return ImuSamples(
        stamps_ns,
        attitude(times_s, 1)
        + errors(0, _FIRST_BIAS[0], imu.gyroscope_noise_density, imu.gyroscope_random_walk),
        force + errors(1, _FIRST_BIAS[1], imu.accelerometer_noise_density, imu.accelerometer_random_walk),
    )
