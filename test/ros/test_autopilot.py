"""From rendered images to a MAVLink peer: as PX4 on loopback, and as ArduPilot on a pseudo-terminal."""

import contextlib
import os
import select
import socket
import threading
import tty
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu, PointCloud2
from std_msgs.msg import Header

from semidense_slam.geometry import se3
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.messages import standard
from semidense_slam.ros.nodes.autopilot import AutopilotNode
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode
from semidense_slam.simulation.scenes import make_scene

mavlink = pytest.importorskip("pymavlink.dialects.v20.common")
needs_tf = pytest.mark.skipif(not transforms.HAS_TF, reason="no tf2_msgs; run `semidense-slam build-tf`")

BOOT_NS = 1_699_999_900 * 10**9
PITCH, ROLL = 8, 5  # throughout: the nose up and the right side down
LEG = 14  # frames
MOUNTS = {"forwards": (0, 0, 0), "sideways": (90, 0, 0), "downwards": (0, 90, 0)}


def turned(yaw_pitch_roll, position=(0, 0, 0)):
    return se3.from_parts(Rotation.from_euler("ZYX", yaw_pitch_roll, degrees=True).as_matrix(), position)


class Peer:
    """An autopilot that starts facing east. It streams what a real one does, by the simulated clock."""

    def __init__(self, world, kind):
        self.world, self.kind, self.received = world, kind, []
        self._codec = mavlink.MAVLink(self, 42, 1)
        self._codec.robust_parsing = True

    def plug_in(self):
        self._open()
        self._is_running, self._thread = True, threading.Thread(target=self._run)
        self._thread.start()

    def cut(self):
        self._is_running = False
        self._thread.join()
        self._close()

    def of_type(self, name):
        return [message for message in self.received[:] if message.get_type() == name]

    def _run(self):
        while self._is_running:
            boot_ns = self.world.now_ns - BOOT_NS
            self._codec.heartbeat_send(mavlink.MAV_TYPE_QUADROTOR, self.kind, 0, 0, mavlink.MAV_STATE_ACTIVE)
            angles = np.radians([ROLL, PITCH, 90 + self.world.turn_deg])
            self._codec.attitude_send(boot_ns // 10**6, *angles, 0, 0, 0)
            self._codec.highres_imu_send(boot_ns // 1000, 1, 2, -9, 0.1, 0.2, 0.3, *[0] * 7, 63)
            while select.select([self._end], [], [], 0.01)[0]:
                for message in self._codec.parse_buffer(self._read()) or ():
                    self.received.append(message)
                    if message.get_type() == "TIMESYNC":
                        self._codec.timesync_send(self.world.now_ns - BOOT_NS, message.ts1)


class UdpPeer(Peer):
    _port, _partner = 0, None

    def _open(self):
        self._end = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._end.bind(("127.0.0.1", self._port))
        self._port = self._end.getsockname()[1]
        self.address = f"udpout:127.0.0.1:{self._port}"

    def _close(self):
        self._end.close()

    def _read(self):
        data, sender = self._end.recvfrom(4096)
        self._partner = self._partner or sender  # as PX4 does
        return data

    def write(self, packet):
        if self._partner:
            self._end.sendto(packet, self._partner)


class SerialPeer(Peer):
    """Behind a link that comes and goes, as those in /dev/serial/by-id do."""

    def _open(self):
        self._end, self._far_end = os.openpty()
        tty.setraw(self._far_end)
        os.set_blocking(self._end, False)
        self.address = str(self.world.folder / "port")
        os.symlink(os.ttyname(self._far_end), self.address)

    def _close(self):
        os.unlink(self.address)
        os.close(self._end)
        os.close(self._far_end)

    def _read(self):
        return os.read(self._end, 4096)

    def write(self, packet):
        with contextlib.suppress(BlockingIOError):
            os.write(self._end, packet)


@pytest.fixture
def world(bench, tmp_path, wait_until):
    """Both peers, each with its node. Time moves only when a test says so, so load changes nothing."""
    world = SimpleNamespace(now_ns=1_700_000_000 * 10**9, turn_deg=0, folder=tmp_path, nodes=[])
    world.peers = (
        UdpPeer(world, mavlink.MAV_AUTOPILOT_PX4),
        SerialPeer(world, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA),
    )
    clock = bench.probe.create_publisher(Clock, "/clock", 10)

    def set_time(now_ns):
        def has_arrived():
            clock.publish(Clock(clock=standard.time_message(now_ns)))
            return all(node.get_clock().now().nanoseconds == now_ns for node in world.nodes)

        world.now_ns = now_ns
        wait_until(has_arrived)

    def poses():
        """What each peer gets from now on. The clock creeps, since one that stands still sends nothing."""
        first_us = world.now_ns // 1000

        def look():
            set_time(world.now_ns + 1000)
            newest = [peer.of_type("ODOMETRY")[-1:] for peer in world.peers]
            return all(last and last[0].time_usec > first_us for last in newest) and [m for (m,) in newest]

        return wait_until(look)

    world.set_time, world.poses = set_time, poses
    with contextlib.ExitStack() as cleanup:
        for index, peer in enumerate(world.peers):
            peer.plug_in()
            cleanup.callback(peer.cut)
            options = {"arguments": ["-r", f"__node:=autopilot{index}"], "use_sim_time": True}
            world.nodes.append(bench.start(AutopilotNode, autopilot__address=peer.address, **options))
        set_time(world.now_ns)
        wait_until(lambda: all(node.links[0].status()["clock_synchronised"] for node in world.nodes))
        yield world
    for peer in world.peers:
        assert {(message.get_srcSystem(), message.get_srcComponent()) for message in peer.received[-3:]} == {
            (42, 197)
        }
        kinds = {message.get_type() for message in peer.received}
        assert kinds <= {"HEARTBEAT", "TIMESYNC", "ODOMETRY", "OBSTACLE_DISTANCE"}


@needs_tf
@pytest.mark.parametrize("mount", MOUNTS)
def test_forward_right_up_and_a_right_turn_arrive_with_their_signs(bench, world, wait_until, mount):
    T_base_cam = turned(MOUNTS[mount], (0.2, 0.1, -0.1)) @ transforms.T_BASE_FORWARD_CAMERA
    link = standard.transform_message(T_base_cam, Header(frame_id="base_link"), "camera_optical")
    mounts = bench.probe.create_publisher(transforms.TFMessage, "/tf_static", LATCHED)
    mounts.publish(transforms.TFMessage(transforms=[link]))
    bench.start(FeatureOdometryNode)
    # How far each leg has come, with a rest at either end.
    shares = np.clip((np.arange(4 * LEG + 3)[:, None] - 2 - LEG * np.arange(4)) / (LEG - 1), 0, 1)
    shares = (1 - np.cos(np.pi * shares)) / 2
    bodies = [turned((-90 * d, -PITCH, ROLL), (a - 0.5, 2.8 - b, 1.2 + c)) for a, b, c, d in shares]
    scene = make_scene("short", rectified=True, scale=0.4, frames=len(shares), moving_object=False)
    frames = list(
        replace(scene, poses=np.array(bodies) @ T_base_cam, twists_per_s=np.zeros((len(shares), 6)))
    )
    camera = bench.camera(scene.rig).connect()
    wait_until(lambda: bench.statuses("/feature_odometry"))

    rests = []
    for index, frame in enumerate(frames):
        world.turn_deg = 90 * shares[index, 3]
        world.set_time(frame.stamp_ns)
        camera.play([frame])
        if index % LEG == 2:
            rests.append(world.poses())
        if (
            index == 2 and mount == "sideways"
        ):  # to the wall on the left, 1.7 m away, or to furniture before it
            for peer in world.peers:
                distances = wait_until(lambda peer=peer: peer.of_type("OBSTACLE_DISTANCE"))[-1].distances
                assert 50 < min(distances[50:59]) <= distances[54] < 180
                assert set(distances[:40] + distances[68:]) == {65535}
    px4, ardupilot = zip(*rests, strict=True)
    ahead = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 1, -1), (1, 1, -1)]
    eastwards = [(0, 0, 0), (0, 1, 0), (-1, 1, 0), (-1, 1, -1), (-1, 1, -1)]
    for sent, positions, heading in ((px4, ahead, 0), (ardupilot, eastwards, 90)):
        assert np.allclose([(m.x, m.y, m.z) for m in sent], positions, atol=0.08)
        for message, turn in zip(sent, (0, 0, 0, 0, 90), strict=True):
            true = Rotation.from_euler("ZYX", (heading + turn, PITCH, ROLL), degrees=True)
            assert (true.inv() * Rotation.from_quat(np.roll(message.q, -1))).magnitude() < np.radians(2)
            assert (message.frame_id, message.child_frame_id) == (20, 12)  # LOCAL_FRD and BODY_FRD
            assert message.quality > 30 and message.reset_counter == sent[0].reset_counter


def test_speeds_an_obstacle_the_imu_a_loss_a_reset_and_a_cut_link(bench, world, wait_until, capfd):
    odometry, clouds = (
        bench.probe.create_publisher(*pair, 10) for pair in ((Odometry, "odom"), (PointCloud2, "obstacles"))
    )
    imu = bench.listen(Imu, "autopilot/imu")
    wait_until(lambda: odometry.get_subscription_count() == clouds.get_subscription_count() == 2)

    def send(frames, x=1.0, variance=1e-4, twist_variance=None):
        for _ in range(frames):
            world.set_time(world.now_ns + 50_000_000)
            message = Odometry(header=standard.header(world.now_ns, "odom"))
            message.pose.pose.position.x = x
            standard.set_vector(message.twist.twist.linear, np.array([0.1, -0.2, 0.3]))  # forward, right, up
            message.twist.twist.angular.z = -0.4
            message.pose.covariance = variance * np.eye(6).ravel()
            message.twist.covariance = (twist_variance or variance) * np.eye(6).ravel()
            odometry.publish(message)

    def is_said(words):
        return all(words in (node.links[0].problems()["pose"] or "fine") for node in world.nodes)

    def resets():
        wait_until(lambda: is_said("fine"))
        return [
            (new.reset_counter - old.reset_counter) % 256
            for new, old in zip(world.poses(), first, strict=True)
        ]

    send(3)
    first = world.poses()
    for message in first:
        assert np.allclose([message.vx, message.vy, message.vz, message.yawspeed], [0.1, 0.2, -0.3, 0.4])

    reading = wait_until(lambda: [message for message in imu[:] if stamp_ns(message) == world.now_ns])[0]
    for vector, expected in (
        (reading.angular_velocity, (0.1, -0.2, -0.3)),
        (reading.linear_acceleration, (1, -2, 9)),
    ):
        assert np.allclose((vector.x, vector.y, vector.z), expected)

    on_the_left = np.array([[0, 2.005, 0]]) @ turned((0, -PITCH, ROLL))[:3, :3]
    clouds.publish(
        standard.cloud_message(on_the_left, np.zeros(1), standard.header(world.now_ns, "base_link"))
    )
    for peer in world.peers:
        (scan,) = wait_until(lambda peer=peer: peer.of_type("OBSTACLE_DISTANCE"))
        assert (scan.frame, scan.increment_f, scan.angle_offset) == (mavlink.MAV_FRAME_BODY_FRD, 5, 0)
        assert scan.distances == [65535] * 54 + [200] + [65535] * 17
    clouds.publish(standard.cloud_message(on_the_left, np.zeros(1), standard.header(world.now_ns, "map")))
    wait_until(lambda: "its frame is 'map'" in capfd.readouterr().err)

    send(1, variance=9999.0)
    wait_until(lambda: is_said("tracking is lost"))
    lost_us = world.now_ns // 1000
    send(3, variance=9999.0)
    wait_until(lambda: all(p.of_type("TIMESYNC")[-1].ts1 == world.now_ns for p in world.peers))
    assert all(peer.of_type("ODOMETRY")[-1].time_usec <= lost_us for peer in world.peers)
    send(2)
    assert resets() == [1, 1]

    send(1, x=0.0, twist_variance=9999.0)  # as the first frame after a restart is
    wait_until(lambda: is_said("tracking is lost"))
    send(2, x=0.0)
    assert resets() == [2, 2]

    for peer in world.peers:
        peer.cut()
    wait_until(lambda: "is down" in (world.nodes[1].links[0].problems()["link"] or ""))
    for peer in world.peers:
        peer.plug_in()
    assert resets() == [2, 2] and not any(node.links[0].problems()["link"] for node in world.nodes)
