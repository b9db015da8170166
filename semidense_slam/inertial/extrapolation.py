"""The pose and the velocity at each of the IMU's samples, carried on from the newest frame."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semidense_slam.geometry import se3
from semidense_slam.inertial import factor
from semidense_slam.inertial.factor import Interval, State
from semidense_slam.inertial.model import UNMODELLED_FORCE, ImuModel, Noise
from semidense_slam.inertial.samples import SampleBuffer
from semidense_slam.values import TrackedFrame

MAX_CARRY_S = 10.0


class Departure(NamedTuple):
    """A frame's state, in `odom`."""

    state: State
    model: ImuModel
    noise: Noise


class Extrapolator:
    """It has samples of its own, so that it can run beside tracking."""

    def __init__(self) -> None:
        self._buffer = SampleBuffer()

    def add(self, stamp_ns: int, readings: Sequence[float]) -> None:
        self._buffer.add(stamp_ns, readings)

    def at(self, stamp_ns: int, frame: TrackedFrame, departure: Departure | None) -> TrackedFrame:
        """`frame` at the instant of a sample. Without a `departure` it has no pose."""
        start_s, sample_s = self._buffer.seconds(frame.stamp_ns), self._buffer.seconds(stamp_ns)
        dt = sample_s - start_s - (departure.model.time_offset_s if departure else 0)
        if departure is None or not -1 < dt < MAX_CARRY_S:
            return replace(frame, stamp_ns=stamp_ns, tracked=False, carried=False)
        if dt <= 0:  # the frame has overtaken the sample
            return replace(
                frame, stamp_ns=stamp_ns, T_odom_cam=frame.T_odom_cam @ se3.exp(frame.velocity * dt)
            )
        start, model, noise = departure
        motion = Interval(self._buffer.excerpt(sample_s - dt, sample_s), start_s, start_s + dt).integrated(
            model, noise
        )
        end = factor.propagate(start, motion, dt, model)
        growth = motion.covariance[3, 3] + (2 * UNMODELLED_FORCE * dt) ** 2
        return replace(
            frame,
            stamp_ns=stamp_ns,
            T_odom_cam=end.T_world_body,
            velocity=factor.body_twist(end, motion.angular_velocity, model),
            velocity_covariance=frame.velocity_covariance + np.diag([growth] * 3 + [0.0] * 3),
        )
