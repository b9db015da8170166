"""Real rclpy on real DDS, on loopback. Tests wait for events, not for a time, so load only slows them."""

import array
import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from importlib.util import find_spec

import numpy as np
import pytest

from semidense_slam.simulation.scenes import make_scene

DOMAIN = 10 + os.getpid() % 40  # two workers or test runs on one machine should not hear each other
PATIENCE_S = float(os.environ.get("SEMIDENSE_SLAM_TEST_PATIENCE_S", 300))  # enough to compile the kernels

if find_spec("rclpy"):
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.parameter import Parameter
    from rclpy.signals import SignalHandlerOptions
    from sensor_msgs.msg import CameraInfo, Image

    from semidense_slam.ros import process
    from semidense_slam.ros.links.stereo import Cameras
    from semidense_slam.ros.messages import standard
else:
    collect_ignore_glob = ["*"]


def wait_until(condition, describe=lambda: ""):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out\n{describe()}"
        time.sleep(0.005)
    return result


@pytest.fixture(scope="session", name="wait_until")
def wait_until_fixture():
    return wait_until


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        patch.setenv("ROS_DOMAIN_ID", str(DOMAIN))
        patch.setenv("ROS_LOG_DIR", str(tmp_path_factory.mktemp("log")))
        patch.delenv("ROS_STATIC_PEERS", raising=False)
        patch.delenv("ROS_DISCOVERY_SERVER", raising=False)
        before = dict(os.environ)
        process.use_dds_profile()
        result = rclpy.Context()
        rclpy.init(args=[], context=result, signal_handler_options=SignalHandlerOptions.NO)
        keeper = rclpy.create_node("keeper", context=result)  # or each test would make a DDS participant
        for name in set(os.environ) - set(before):
            del os.environ[name]  # processes under test must find the profile by themselves
        yield result
        keeper.destroy_node()
        result.shutdown()


class Bench:
    """Nodes under test, and a plain rclpy node that talks to them over DDS as a user's would."""

    def __init__(self, context):
        self._context = context
        self._executor = SingleThreadedExecutor(context=context)
        self._nodes = []
        self._is_spinning = True
        self.probe = rclpy.create_node("probe", context=context, enable_rosout=False)
        self._executor.add_node(self.probe)
        self.diagnostics = self.listen(DiagnosticArray, "/diagnostics")
        self._failure = None
        self._thread = threading.Thread(target=self._spin)
        self._thread.start()

    def _spin(self):
        try:
            while self._is_spinning:
                self._executor.spin_once(timeout_sec=0.02)
        except Exception as error:
            self._failure = error
            raise

    def start(self, make_node, namespace="/", arguments=(), **parameters):
        overrides = [Parameter(name.replace("__", "."), value=value) for name, value in parameters.items()]
        options = {"namespace": namespace, "cli_args": ["--ros-args", *arguments]}
        node = make_node(context=self._context, parameter_overrides=overrides, **options)
        self._nodes.append(node)
        self._executor.add_node(node)
        return node

    def listen(self, kind, topic, qos=1000):
        received = []
        self.probe.create_subscription(kind, topic, received.append, qos)
        return received

    def next(self, kind, topic, condition=lambda message: True, qos=10):
        """What a subscriber that comes now, and leaves again, gets."""
        received = []
        subscription = self.probe.create_subscription(kind, topic, received.append, qos)
        message = wait_until(lambda: next(filter(condition, received[:]), None))
        wait_until(self._executor.create_task(self.probe.destroy_subscription, subscription).done)
        return message

    def call(self, kind, name, **fields):
        client = self.probe.create_client(kind, name)
        wait_until(client.service_is_ready)
        answer = client.call_async(kind.Request(**fields))
        wait_until(answer.done)
        return answer.result()

    def statuses(self, name):
        return [status for message in self.diagnostics[:] for status in message.status if status.name == name]

    def status(self, name, condition=lambda values: True):
        """The first status from now on that meets the condition: its values, `level` and `message`."""
        seen = len(self.statuses(name))

        def look():
            for status in self.statuses(name)[seen:]:
                values = {pair.key: pair.value for pair in status.values}
                values |= {"level": status.level[0], "message": status.message}
                if condition(values):
                    return values

        return wait_until(look, lambda: self.statuses(name)[-1:])

    def camera(self, rig, **options):
        return Camera(self, rig, **options)

    def close(self):
        self._is_spinning = False
        self._thread.join()
        for node in self._nodes:
            node.close()
        for node in (*self._nodes, self.probe):
            node.destroy_node()
        self._executor.shutdown()
        assert self._failure is None
        assert [node.exit_status for node in self._nodes] == [None] * len(self._nodes)


def mono8(image):
    height, width = image.shape
    data = array.array("B", image.tobytes())
    return Image(height=height, width=width, step=width, encoding="mono8", data=data)


class Camera:
    """A camera driver, with the habits of real ones as options."""

    FRAME = "camera_optical"

    def __init__(self, bench, rig, qos=10, info_qos=10, encode=mono8, kind=None, prefix="/", suffix=""):
        self.cameras = Cameras.from_rig(rig, (self.FRAME, self.FRAME))
        self.odometry = bench.listen(Odometry, f"{prefix}odom")
        self._encode = encode
        create = bench.probe.create_publisher
        sides = [f"{prefix}left", f"{prefix}right"]
        self.images = [create(kind or Image, f"{side}/image_rect{suffix}", qos) for side in sides]
        self.infos = [create(CameraInfo, f"{side}/camera_info", info_qos) for side in sides]

    def connect(self):
        wait_until(lambda: all(entry.get_subscription_count() for entry in self.images + self.infos))
        return self

    def send_info(self, stamp_ns=0):
        for publisher, info in zip(self.infos, (self.cameras.left, self.cameras.right), strict=True):
            publisher.publish(standard.restamped(info, stamp_ns))

    def send(self, frame, info=True, right_late_ns=0, sides=(0, 1)):
        if info:
            self.send_info(frame.stamp_ns)
        for side in sides:
            message = self._encode((frame.left, frame.right)[side])
            message.header = standard.header(frame.stamp_ns + side * right_late_ns, self.FRAME)
            self.images[side].publish(message)

    def play(self, frames, **options):
        """Send each pair once the one before has its odometry, and return that of all."""
        first = len(self.odometry)
        for count, frame in enumerate(frames, first + 1):
            self.send(frame, **options)
            wait_until(lambda count=count: len(self.odometry) >= count)
        return self.odometry[first:]


@pytest.fixture
def bench(context):
    with contextlib.closing(Bench(context)) as result:
        yield result


@pytest.fixture(scope="module")
def module_bench(context):
    with contextlib.closing(Bench(context)) as result:
        yield result


class Flight:
    """1.3 laps of a rendered room, in small rectified images."""

    def __init__(self):
        scene = make_scene("short", rectified=True, scale=0.4, moving_object=False)
        self.rig, self.frames, self.scene = scene.rig, list(scene), scene
        self.poses = np.linalg.inv(scene.truth.poses[0]) @ scene.truth.poses  # T_start_cam

    def vehicle_position(self, index):
        """In REP-103's axes, for a camera that looks forward."""
        x, y, z = self.poses[index, :3, 3]
        return np.array([z, -x, -y])


@pytest.fixture(scope="session")
def flight():
    return Flight()


@pytest.fixture(scope="session")
def pose_of():
    def convert(pose):
        if hasattr(pose, "transform"):
            return standard.pose_from_parts(pose.transform.translation, pose.transform.rotation)
        while hasattr(pose, "pose"):
            pose = pose.pose
        return standard.pose_from_parts(pose.position, pose.orientation)

    return convert


class Command:
    """A process with its own group, whose output goes to a file."""

    def __init__(self, words, log_path):
        self._log_path = log_path
        with open(log_path, "w") as log:
            self.process = subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True)

    @property
    def log(self):
        return self._log_path.read_text()

    def wait_for(self, condition):
        def is_met():
            assert self.process.poll() is None or condition(), self.log
            return condition()

        return wait_until(is_met, lambda: self.log)

    def finish(self, status=0):
        wait_until(lambda: self.process.poll() is not None, lambda: self.log)
        assert self.process.returncode == status, self.log
        assert "Traceback" not in self.log, self.log
        return self.log

    def close(self):
        for number in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(self.process.pid, number)
                self.process.wait(10)


@pytest.fixture(scope="module")
def spawn(context, tmp_path_factory):
    """`spawn("-m", "semidense_slam", …)` starts Python in the tests' ROS domain."""
    with contextlib.ExitStack() as cleanup:

        def start(*words, through=()):
            log_path = tmp_path_factory.mktemp("process") / "log"
            command = Command([*map(str, (*through, sys.executable, *words))], log_path)
            return cleanup.enter_context(contextlib.closing(command))

        yield start
