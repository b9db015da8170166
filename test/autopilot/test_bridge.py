"""Flights in simulated time, against an autopilot that exists as a script."""

from types import SimpleNamespace

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from semidense_slam.autopilot import bridge
from semidense_slam.autopilot.config import AutopilotConfig
from semidense_slam.autopilot.poses import Odometry
from semidense_slam.geometry import se3

PX4, ARDUPILOT = mavlink.MAV_AUTOPILOT_PX4, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
EPOCH_NS, TICK_MS, FRAME_MS, LATENCY_MS = 1_800_000_000 * 10**9, 5, 50, 30
SURE = 1e-4 * np.eye(6)
WALL = np.array([[2.0, y, z] for y in np.linspace(-0.05, 0.05, 3) for z in (-0.1, 0, 0.1)])


def pose(position=(0, 0, 0), yaw=0, pitch=0, roll=0):
    return se3.from_parts(Rotation.from_euler("ZYX", (yaw, pitch, roll), degrees=True).as_matrix(), position)


def position(message):
    return np.array([message.x, message.y, message.z])


def yaw_pitch_roll(message):
    return Rotation.from_quat(np.roll(message.q, -1)).as_euler("ZYX", degrees=True)


class Flight:
    """Stands in for the link. `path` gives T_ned_body by the second; `odom` begins where it does."""

    connected, problem, dropped_packets = True, None, 0

    def __init__(self, monkeypatch, path, kind=PX4, sends_attitude=True):
        self.path, self.kind, self.sends_attitude = path, kind, sends_attitude
        self.now_ms, self.boot_ms = 0, -70_000
        self.T_odom_ned, self.covariance = se3.inverse(path(0)), SURE
        self.inbox, self.sent, self.imu = [mavlink.MAVLink_heartbeat_message(2, kind, 0, 0, 3, 3)], [], []
        monkeypatch.setattr(bridge, "Link", lambda *_: self)
        monkeypatch.setattr(bridge, "time", SimpleNamespace(monotonic=self.seconds, time=lambda: 254))
        self.bridge = bridge.Bridge(AutopilotConfig(), self.now_ns, lambda *row: self.imu.append(row))

    def seconds(self):
        return self.now_ms / 1000

    def now_ns(self):
        return EPOCH_NS + self.now_ms * 10**6

    def receive(self, timeout_s):
        messages, self.inbox = self.inbox, []
        return messages

    def send(self, message):
        self.sent.append(message)
        if message.get_type() == "TIMESYNC" and message.tc1 == 0:
            half_way_ns = round((self.now_ms - self.boot_ms + TICK_MS / 2) * 1e6)
            self.inbox.append(mavlink.MAVLink_timesync_message(half_way_ns, message.ts1))

    def run(self, seconds, camera=True, kind="ODOMETRY"):
        first = len(self.sent)
        for _ in range(round(1000 * seconds / TICK_MS)):
            self.now_ms += TICK_MS
            if self.sends_attitude and self.now_ms % 100 == TICK_MS:
                yaw, pitch, roll = Rotation.from_matrix(self.path(self.seconds())[:3, :3]).as_euler("ZYX")
                values = roll, pitch, yaw, *self._twist(self.now_ms)[3:]
                self.inbox.append(mavlink.MAVLink_attitude_message(self.now_ms - self.boot_ms, *values))
            if camera and self.now_ms % FRAME_MS == LATENCY_MS:
                taken_ms, stamps = self.now_ms - LATENCY_MS, [self.now_ns() - LATENCY_MS * 10**6] * 2
                T_odom_body = self.T_odom_ned @ self.path(taken_ms / 1000)
                self.bridge.add_odometry(
                    Odometry(*stamps, T_odom_body, self._twist(taken_ms), self.covariance)
                )
            self.bridge.spin_once()
        return [message for message in self.sent[first:] if message.get_type() == kind]

    def _twist(self, at_ms):
        ends = (self.path(ms / 1000) for ms in (at_ms - FRAME_MS, at_ms))
        return se3.log(se3.between(*ends)) * 1000 / FRAME_MS


@pytest.fixture
def fly(monkeypatch):
    return lambda *arguments, **options: Flight(monkeypatch, *arguments, **options)


def test_a_20_hz_camera_gives_40_poses_a_second_each_true_at_its_stamp(fly):
    flight = fly(lambda t: se3.exp(t * np.array([2, 0, 0, 0, 0, 1.0])))
    flight.run(0.5)
    sent = flight.run(1)
    gaps_ms = np.diff([message.time_usec for message in sent]) / 1000
    assert gaps_ms.mean() == pytest.approx(25, abs=0.2) and 20 <= gaps_ms.min() <= gaps_ms.max() <= 30
    for message in sent:
        true = flight.path((message.time_usec * 1000 - EPOCH_NS) * 1e-9)
        assert np.allclose(position(message), true[:3, 3], atol=0.002)
        assert np.allclose([message.vx, message.vy, message.vz, message.yawspeed], [2, 0, 0, 1])
    assert {m.get_type() for m in flight.sent} == {"HEARTBEAT", "TIMESYNC", "ODOMETRY"}
    assert len({m.reset_counter for m in flight.sent if m.get_type() == "ODOMETRY"}) == 1


@pytest.mark.parametrize(("kind", "heading", "way"), [(PX4, 0, (1, 0, 0)), (ARDUPILOT, 90, (0, 1, 0))])
def test_a_start_on_a_slope_is_levelled_and_ardupilot_gets_north(fly, kind, heading, way):
    flight = fly(lambda t: pose((0, t, 0), yaw=90, pitch=15, roll=-10), kind)
    sent = flight.run(1.5)
    seconds = (sent[-1].time_usec - sent[0].time_usec) * 1e-6
    assert np.allclose((position(sent[-1]) - position(sent[0])) / seconds, way, atol=1e-3)
    assert np.allclose(yaw_pitch_roll(sent[0]), (heading, 15, -10), atol=0.01)


def test_a_tilt_that_odom_collects_is_taken_out_without_a_jump(fly):
    flight = fly(lambda t: pose((100, 0, 0) if t > 0 else (0, 0, 0)))
    before = flight.run(0.5)[-1]
    turn = flight.T_odom_ned @ pose((100, 0, 0))
    flight.T_odom_ned = turn @ pose(pitch=4) @ se3.inverse(turn) @ flight.T_odom_ned
    sent = flight.run(7)
    assert yaw_pitch_roll(sent[4])[1] > 3.5 and abs(yaw_pitch_roll(sent[-1])[1]) < 1.1
    assert (
        np.allclose(position(sent[-1]), position(before)) and sent[-1].reset_counter == before.reset_counter
    )


def test_a_wrong_mount_is_pointed_out(fly):
    flight = fly(lambda t: pose(yaw=40 * t))
    flight.run(0.5)
    assert not any(flight.bridge.problems().values())
    flight.sends_attitude = False
    for _ in range(10):  # the autopilot rolls where odom turns
        values = np.radians([40 * flight.seconds() - 20, 0, 20, 40, 0, 0])
        flight.inbox.append(mavlink.MAVLink_attitude_message(flight.now_ms - flight.boot_ms, *values))
        flight.run(0.1)
    assert "camera's mount" in flight.bridge.problems()["attitude"]


def test_without_attitude_odom_is_sent_with_a_warning_until_one_levels_it(fly):
    flight = fly(lambda t: pose(pitch=15), sends_attitude=False)
    before = flight.run(1.5)[-1]
    assert np.allclose(yaw_pitch_roll(before), 0) and "no ATTITUDE" in flight.bridge.problems()["attitude"]
    flight.sends_attitude = True
    after = flight.run(0.3)[-1]
    assert np.allclose(yaw_pitch_roll(after), (0, 15, 0)) and after.reset_counter == before.reset_counter + 1


@pytest.mark.parametrize("covariance", [np.full((6, 6), np.inf), np.full((6, 6), np.nan), 9 * np.eye(6)])
def test_an_unknown_pose_is_silence_and_then_one_reset(fly, covariance):
    flight = fly(lambda t: pose())
    counters = [flight.run(0.5)[-1].reset_counter]
    for _ in range(2):
        flight.covariance = covariance
        flight.run(0.05)
        assert flight.run(0.2) == [] and "tracking is lost" in flight.bridge.problems()["pose"]
        flight.covariance = SURE
        counters += {message.reset_counter for message in flight.run(0.3)}
    assert counters == [254, 255, 0]


def test_a_silent_camera_ends_the_poses_and_the_heartbeat_says_so(fly):
    flight = fly(lambda t: pose((t, 0, 0)))
    assert flight.run(1.5, kind="HEARTBEAT")[-1].system_status == mavlink.MAV_STATE_ACTIVE
    last_image_us = flight.now_ns() // 1000 - 1000 * FRAME_MS
    sent = flight.run(1, camera=False)
    assert 200_000 < sent[-1].time_usec - last_image_us <= 250_000
    assert sent[-1].pose_covariance[0] > 10 * sent[0].pose_covariance[0]
    assert flight.run(1, camera=False, kind="HEARTBEAT")[-1].system_status == mavlink.MAV_STATE_CRITICAL
    assert "max_age_s" in flight.bridge.problems()["pose"]
    assert flight.run(0.3)[0].reset_counter == sent[-1].reset_counter + 1  # odometry may have restarted


@pytest.mark.parametrize("jump", [pose((0.3, 0, 0)), pose(yaw=50, roll=20)], ids=["shift", "turn"])
def test_a_jump_is_counted_and_the_attitude_carries_over_it(fly, jump):
    flight = fly(lambda t: pose(yaw=30))
    before = flight.run(0.5)[-1]
    flight.T_odom_ned = jump @ flight.T_odom_ned
    flight.run(0.05)
    for after in flight.run(0.3):
        assert after.reset_counter == before.reset_counter + 1
        assert np.allclose(position(after), jump[:3, 3]) and np.allclose(yaw_pitch_roll(after), 0, atol=1e-6)


def test_covariances_lie_along_their_frames_and_set_the_quality(fly):
    flight = fly(lambda t: pose(yaw=90), ARDUPILOT)
    assert flight.run(0.3)[-1].quality == 100
    flight.covariance = np.diag([0.04, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4])  # unsure ahead, which is east
    message = flight.run(0.3)[-1]
    north, east = message.pose_covariance[0], message.pose_covariance[6]
    assert 0.01**2 < east - north < 0.03**2 and message.quality in (50, 51)
    assert message.velocity_covariance[0] - message.velocity_covariance[6] == pytest.approx(0.04, rel=0.01)


def test_after_a_reboot_ardupilot_gets_its_new_north(fly):
    flight = fly(lambda t: pose(yaw=90), ARDUPILOT)
    before = flight.run(0.5)[-1]
    flight.boot_ms, flight.path, flight.T_odom_ned = flight.now_ms, lambda t: pose(), np.eye(4)
    after = flight.run(0.5)[-1]
    assert np.allclose(yaw_pitch_roll(after), 0) and after.reset_counter == before.reset_counter + 1


def test_time_is_answered_and_the_imu_gets_our_clock_and_si_units(fly):
    flight = fly(lambda t: pose(), ARDUPILOT)
    flight.inbox += [mavlink.MAVLink_timesync_message(0, 77), mavlink.MAVLink_timesync_message(5, 78)]
    answer, _ = flight.run(0.005, kind="TIMESYNC")
    assert (answer.tc1, answer.ts1) == (flight.now_ns(), 77) and not flight.bridge.status()[
        "clock_synchronised"
    ]
    for boot_ms in (flight.boot_ms, 200):
        flight.boot_ms = boot_ms
        flight.run(0.3)
        taken_ns, taken_us = flight.now_ns() - 40 * 10**6, 1000 * (flight.now_ms - boot_ms - 40)
        flight.inbox.append(mavlink.MAVLink_raw_imu_message(taken_us, 0, 0, -1000, 500, 0, 0, 0, 0, 0))
        flight.run(0.005)
        stamp_ns, rates, force = flight.imu.pop()
        assert stamp_ns == taken_ns and np.allclose([*rates, *force], [0.5, 0, 0, 0, 0, -9.80665])


@pytest.mark.parametrize("sends_attitude", [True, False])
def test_obstacles_are_levelled_by_the_attitude_or_else_by_odom(fly, sends_attitude):
    flight = fly(lambda t: pose(yaw=70 * min(t, 1), pitch=-25 * min(t, 1)), sends_attitude=sends_attitude)
    flight.run(1.5)
    floor = WALL + np.array([-0.5, 0, 0.7])  # straight ahead of the lowered nose
    points = np.concatenate([WALL, floor]) @ pose(pitch=-25)[:3, :3]
    assert flight.bridge.add_obstacles(flight.now_ns(), points)
    (message,) = flight.run(0.2, kind="OBSTACLE_DISTANCE")
    assert message.distances[0] in (199, 200) and set(message.distances[1:]) == {65535}
    assert not flight.bridge.add_obstacles(flight.now_ns() - 260 * 10**6, points)
    flight.sends_attitude = False
    flight.run(0.6, camera=False)
    assert not flight.bridge.add_obstacles(flight.now_ns(), points)
