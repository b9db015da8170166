"""A recording's IMU as sensor_msgs/Imu."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sensor_msgs.msg import Imu

from semidense_slam.arrays import Array
from semidense_slam.io.imu import ImuFeed
from semidense_slam.io.sources import Source
from semidense_slam.ros.messages import standard
from semidense_slam.ros.node import SlamNode

QUEUE_DEPTH = 1000  # samples: a second of the fastest IMU
_FRAME = "imu"


def imu_message(stamp_ns: int, frame: str, rate: Array, force: Array) -> Imu:
    message = Imu(header=standard.header(stamp_ns, frame))
    message.orientation_covariance[0] = -1.0  # there is no orientation
    standard.set_vector(message.angular_velocity, rate)
    standard.set_vector(message.linear_acceleration, force)
    return message


class ImuOutput:
    def __init__(self, node: SlamNode, topic: str, source: Source) -> None:
        assert source.imu_samples
        imu = source.calibration.imu
        self._feed = ImuFeed(source.imu_samples, imu.time_offset_s if imu else None)
        self._node, self._publisher = node, node.create_publisher(Imu, topic, QUEUE_DEPTH)
        node.links.append(self)

    @property
    def connected(self) -> bool:
        """Whether every known subscriber would get the next sample."""
        return self._publisher.get_subscription_count() >= self._node.count_subscribers(
            self._publisher.topic_name
        )

    def status(self) -> dict[str, Any]:
        return {}

    def before(self, frame_ns: int) -> Iterator[tuple[int, Callable[[], None]]]:
        """When each sample is due, and the function that publishes it."""
        for due_ns, stamp_ns, rate, force in self._feed.before(frame_ns):
            yield (
                due_ns,
                partial(
                    self._publisher.publish,
                    imu_message(max(stamp_ns, 0), _FRAME, np.array(rate), np.array(force)),
                ),
            )
