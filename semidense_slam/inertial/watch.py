"""Whether the IMU may be used, and what is wrong with it."""

import math
from collections import deque

import numpy as np

from semidense_slam.geometry import se3
from semidense_slam.inertial.diagnosis import NAMING_S, Sighting, diagnose
from semidense_slam.inertial.model import ImuModel
from semidense_slam.inertial.samples import ACCELEROMETER, SampleBuffer
from semidense_slam.values import Condition

_NONE = Condition(0)
_LASTING = Condition.IMU_IN_DEGREES | Condition.IMU_MIRRORED | Condition.IMU_MOUNT  # no driver mends these
_REPORTED_GAP_S, _BRIDGED_GAP_S = 0.1, 0.5
_OTHER_CLOCK_FRAMES = 4
_PLAUSIBLE_FORCE = 4.0, 25.0  # m/s²
_MAX_MOUNT_ERROR_RAD, _MAX_TIME_OFFSET_S = math.radians(6), 0.045
_HISTORY_S, _LEAST_HISTORY_S = 3.0, 0.25
_EAGER_PERIOD_S, _ROUTINE_PERIOD_S = 0.25, 2.0
_MAX_CONTRADICTED_SHARE = 0.5
_UNNAMED_S = _HISTORY_S + _EAGER_PERIOD_S  # for which a misfit may await its cause


class ImuWatch:
    def __init__(self, buffer: SampleBuffer, stated: ImuModel) -> None:
        self._buffer, self._stated = buffer, stated
        self._steps: deque[tuple[Sighting, bool]] = deque()  # with whether it contradicted the prediction
        self._stream = self._cause = _NONE
        self._misfit_since_s: float | None = None
        self._examined_s = self._first_s = -math.inf
        self._frames_off = 0  # in a row, whose new samples have stamps of another time
        self._received, self._has_gravity, self._flows = 0, False, False
        self.is_confirmed = False  # by a motion that would have shown a mistake

    @property
    def is_usable(self) -> bool:
        return self._flows and self._has_gravity and self._misfit_since_s is None

    @property
    def is_refuted(self) -> bool:
        """Whether even what it gave so far is wrong."""
        return bool(self._cause & _LASTING) or (self._misfit_since_s is not None and not self.is_confirmed)

    @property
    def conditions(self) -> Condition:
        return self._stream | self._cause

    def check_stream(self, start_s: float, end_s: float) -> None:
        """The samples from one frame to the next, on the IMU's clock."""
        buffer = self._buffer
        self._first_s = end_s if math.isinf(self._first_s) else self._first_s
        has_news, self._received = buffer.received > self._received, buffer.received
        gap_s = buffer.longest_gap_s(start_s, end_s)
        if has_news:  # a gap ends with samples of the present
            is_off = math.isinf(gap_s) or end_s - buffer.newest_s > _REPORTED_GAP_S
            self._frames_off = (self._frames_off + 1) * is_off
        is_on_time = self._frames_off < _OTHER_CLOCK_FRAMES
        self._flows, self._stream = gap_s < _BRIDGED_GAP_S and is_on_time, _NONE
        if self._flows and not self._has_gravity:
            force = np.median(np.linalg.norm(buffer.excerpt(start_s, end_s)[:, ACCELEROMETER], axis=1))
            self._has_gravity = _PLAUSIBLE_FORCE[0] < force < _PLAUSIBLE_FORCE[1]
        if end_s - self._first_s < _BRIDGED_GAP_S:  # topics take a moment to connect
            return
        if not is_on_time:
            self._stream = Condition.IMU_CLOCK
        elif gap_s > _REPORTED_GAP_S:
            self._stream = Condition.IMU_GAPS
        elif not self._has_gravity:
            self._stream = Condition.IMU_IN_G
        elif buffer.is_saturated(start_s, end_s):
            self._stream = Condition.IMU_SATURATED

    def add(self, step: Sighting, contradicts: bool, model: ImuModel | None) -> None:
        """A step between consecutive frames. `model` is the present estimate, if there is one."""
        steps, now_s = self._steps, step.end_s
        is_impaired = self._stream & (Condition.IMU_GAPS | Condition.IMU_SATURATED) or not self._flows
        if is_impaired or (steps and steps[-1][0].end_s != step.start_s):
            steps.clear()
        if is_impaired or self._cause & _LASTING:
            return
        steps.append((step, contradicts))
        while now_s - steps[0][0].start_s > _HISTORY_S:
            steps.popleft()
            if not steps:
                return
        is_eager = contradicts or not self.is_confirmed or self._misfit_since_s is not None
        period_s = _EAGER_PERIOD_S if is_eager and not self._cause else _ROUTINE_PERIOD_S
        if now_s - self._examined_s >= period_s and now_s - steps[0][0].start_s >= _LEAST_HISTORY_S:
            self._examined_s = now_s
            self._examine(model)

    def _examine(self, model: ImuModel | None) -> None:
        sightings, contradictions = zip(*self._steps, strict=True)
        start_s, now_s, offset_s = sightings[0].start_s, sightings[-1].end_s, self._stated.time_offset_s
        samples = self._buffer.excerpt(start_s + offset_s - 1, now_s + offset_s + 1)
        fits, is_telling, cause = diagnose(list(sightings), samples, self._stated)
        is_whole = now_s - start_s > 0.8 * _HISTORY_S
        # A sound IMU that goes wrong fits no explanation until the history holds nothing else.
        is_mixed = self.is_confirmed and (self._misfit_since_s is None or start_s < self._misfit_since_s)
        if fits and model and is_whole:
            if cause := self._out_of_range(model):
                fits = is_mixed = False
            fits &= bool(np.mean(contradictions) <= _MAX_CONTRADICTED_SHARE)
        if not fits:
            self._misfit_since_s = now_s if self._misfit_since_s is None else self._misfit_since_s
            is_named = cause not in (_NONE, Condition.IMU_INCONSISTENT) and not is_mixed
            if is_named or now_s - self._misfit_since_s > _UNNAMED_S:
                self._cause = self._cause or cause or Condition.IMU_INCONSISTENT
        elif self._misfit_since_s is None:
            self.is_confirmed |= is_telling and now_s - start_s >= NAMING_S
        elif is_whole and start_s >= self._misfit_since_s and (is_telling or not self._cause):
            self._misfit_since_s, self._cause = None, _NONE

    def _out_of_range(self, model: ImuModel) -> Condition:
        if se3.angle_rad(se3.between(self._stated.T_body_imu, model.T_body_imu)) > _MAX_MOUNT_ERROR_RAD:
            return Condition.IMU_MOUNT
        is_off = abs(model.time_offset_s - self._stated.time_offset_s) > _MAX_TIME_OFFSET_S
        return Condition.IMU_CLOCK if is_off else _NONE
