"""What is said to the autopilot, and when. It gets no command, not even a request for a stream."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from semidense_slam.arrays import Array
from semidense_slam.autopilot import messages
from semidense_slam.autopilot.config import AutopilotConfig
from semidense_slam.autopilot.levelling import AttitudeHistory, without_heading
from semidense_slam.autopilot.link import Link
from semidense_slam.autopilot.poses import Odometry, PoseStream
from semidense_slam.autopilot.sectors import sector_distances
from semidense_slam.autopilot.timesync import ClockOffset

_HEARTBEAT_S, _TIMESYNC_S = 1.0, 0.1
_ATTITUDE_PATIENCE_S = 1.0
_MAX_TRANSIT_NS = 500_000_000  # a stamp further from its arrival shows that the clocks' offset is out of date
_REBOOT_MS = 1000  # a smaller step back is a packet that was overtaken
_MAX_TILT_ERROR_RAD = math.radians(10)  # ArduPilot refuses to arm beyond it
_NAMES = {None: "none", mavlink.MAV_AUTOPILOT_PX4: "PX4", mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: "ArduPilot"}
_NO_ATTITUDE = (
    "The autopilot sends no ATTITUDE, so poses and obstacles are level only if the vehicle started level. "
    "Have it stream that message at 10 Hz or more."
)
_TILTED = (
    "The autopilot and odom disagree by over 10° about where down is. Check the camera's mount in TF, and "
    "that base_frame has the autopilot's axes, with x forward and z up."
)


class Bridge:
    """One thread calls `spin_once` over and over, and any other the rest.

    `on_imu` gets a stamp by `clock_ns`, the angular velocity and the specific force.
    """

    def __init__(
        self,
        config: AutopilotConfig,
        clock_ns: Callable[[], int],
        on_imu: Callable[[int, Array, Array], None],
    ) -> None:
        self._config, self._clock_ns, self._on_imu = config, clock_ns, on_imu
        self._link = Link(config.address, config.system_id)
        self._clock = ClockOffset()
        self._attitudes = AttitudeHistory()
        # Starting from the time makes a restart of this node show as a reset too.
        self._poses = PoseStream(config.max_age_s, first_reset_counter=int(time.time()))
        self._lock = threading.Lock()
        self._periods_s = {
            self._send_heartbeat: _HEARTBEAT_S,
            self._send_timesync: _TIMESYNC_S,
            self._send_odometry: 1 / config.rate_hz,
        }
        self._due_at = dict.fromkeys(self._periods_s, 0.0)
        self._met_at = math.inf
        self._attitude_at = self._highres_imu_at = -math.inf
        self._boot_ms = self._imu_us = self._odometry_ns = 0
        self._obstacles: Any = None  # the message that waits to be sent
        self._counts = {"odometry_sent": 0, "obstacles_sent": 0}

    @property
    def connected(self) -> bool:
        return self._link.connected

    def status(self) -> dict[str, Any]:
        return self._counts | {
            "autopilot": _NAMES.get(self._link.kind, "other"),
            "resets": self._poses.resets,
            "clock_synchronised": self._clock.offset_ns is not None,
            "dropped_packets": self._link.dropped_packets,
        }

    def problems(self) -> dict[str, str | None]:
        with self._lock:
            cause = self._poses.problem(self._clock_ns())
            is_tilted = self._poses.frame.tilt_error_rad > _MAX_TILT_ERROR_RAD
        lacks_attitude = self._is_ready() and time.monotonic() - self._attitude_at > _ATTITUDE_PATIENCE_S
        return {
            "link": self._link.problem,
            "pose": cause and f"No pose goes to the autopilot: {cause}.",
            "attitude": _NO_ATTITUDE if lacks_attitude else _TILTED if is_tilted else None,
        }

    def add_odometry(self, odometry: Odometry) -> None:
        with self._lock:
            self._poses.add(odometry, self._attitudes.at(odometry.taken_ns))

    def add_obstacles(self, taken_ns: int, points: Array) -> bool:
        """`points` are in the body's frame. False if they are too old, or cannot be levelled."""
        with self._lock:
            attitude = self._attitudes.at(taken_ns)
            attitude = self._poses.pose_at(taken_ns) if attitude is None else attitude
        if attitude is None or abs(self._clock_ns() - taken_ns) > self._config.max_age_s * 1e9:
            return False
        range_m, band_m = self._config.obstacle_range_m, self._config.obstacle_band_m
        distances_m = sector_distances(points @ without_heading(attitude).T, range_m, band_m)
        with self._lock:
            self._obstacles = messages.obstacle_distance(max(taken_ns, 0), distances_m, range_m)
        return True

    def spin_once(self) -> None:
        received = self._link.receive(max(min(self._due_at.values()) - time.monotonic(), 0))
        with self._lock:
            for message in received:
                self._handle(message)
            for send, period_s in self._periods_s.items():
                if (now := time.monotonic()) >= self._due_at[send]:
                    # Keep the rate, but make up for no stall with a burst.
                    self._due_at[send] = max(self._due_at[send] + period_s, now + period_s / 2)
                    send()
            if self._obstacles and self._is_ready():
                self._link.send(self._obstacles)
                self._counts["obstacles_sent"] += 1
            self._obstacles = None

    def close(self) -> None:
        self._link.close()

    def _is_ready(self) -> bool:
        """The first attitude turns the frame, so it is worth a short wait."""
        has_waited = time.monotonic() - self._met_at > _ATTITUDE_PATIENCE_S
        return self.connected and (self._poses.frame.is_level or has_waited)

    def _send_heartbeat(self) -> None:
        self._link.send(messages.heartbeat(has_pose=not self._poses.problem(self._clock_ns())))

    def _send_timesync(self) -> None:
        if self.connected:
            self._clock.ask(now_ns := self._clock_ns())
            self._link.send(mavlink.MAVLink_timesync_message(0, now_ns))

    def _send_odometry(self) -> None:
        """Of this moment, not of the image's: ArduPilot dates it by its arrival, and so at first does PX4."""
        now_ns = self._clock_ns()
        if self._is_ready() and now_ns != self._odometry_ns and (state := self._poses.next_state(now_ns)):
            self._link.send(messages.odometry(now_ns, state))
            self._odometry_ns = now_ns  # a simulated clock may stand still
            self._counts["odometry_sent"] += 1

    def _handle(self, message: Any) -> None:
        if self._met_at == math.inf:
            self._meet()
        match message.get_type():
            case "TIMESYNC" if message.tc1 != 0:
                self._clock.answer(message.ts1, message.tc1, self._clock_ns())
            case "TIMESYNC" if now_ns := self._clock_ns():  # an answer of 0 would read as a question
                self._link.send(mavlink.MAVLink_timesync_message(now_ns, message.ts1))
            case "ATTITUDE":
                self._on_attitude(message)
            case "HIGHRES_IMU":
                self._highres_imu_at = time.monotonic()
                self._pass_imu(message)
            # Only ArduPilot's has units, and it is the coarser of the two.
            case "RAW_IMU" if self._is_ardupilot() and time.monotonic() - self._highres_imu_at > 1:
                self._pass_imu(message)

    def _is_ardupilot(self) -> bool:
        return self._link.kind == mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA

    def _meet(self) -> None:
        """ArduPilot takes x for north, whatever the frame is called. PX4 lets it point anywhere."""
        self._met_at = time.monotonic()
        self._attitudes.clear()
        if self._is_ardupilot():
            self._poses.frame.face_north()
        else:
            self._poses.frame.forget_north()

    def _on_attitude(self, message: Any) -> None:
        if message.time_boot_ms < self._boot_ms - _REBOOT_MS:
            self._meet()
        self._boot_ms, self._attitude_at = message.time_boot_ms, time.monotonic()
        self._attitudes.add(
            self._by_our_clock(message.time_boot_ms * 1000) or self._clock_ns(),
            (message.roll, message.pitch, message.yaw),
            (message.rollspeed, message.pitchspeed, message.yawspeed),
        )

    def _pass_imu(self, message: Any) -> None:
        if getattr(message, "id", 0) == 0 and message.time_usec != self._imu_us:
            self._imu_us = message.time_usec
            if stamp_ns := self._by_our_clock(message.time_usec):
                self._on_imu(stamp_ns, *messages.imu_reading(message))

    def _by_our_clock(self, boot_us: int) -> int | None:
        if self._clock.offset_ns is None:
            return None
        stamp_ns = 1000 * boot_us + self._clock.offset_ns
        return stamp_ns if abs(stamp_ns - self._clock_ns()) < _MAX_TRANSIT_NS else None
