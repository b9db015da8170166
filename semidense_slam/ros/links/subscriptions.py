"""Subscriptions that fit whichever quality of service a camera offers."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from semidense_slam.ros.links.express import ExpressLane
from semidense_slam.ros.node import SlamNode

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_OVERLAP_S = 1.0


class AdaptiveSubscription:
    """Starts as best effort, which matches every publisher, and asks for more once all of them offer it.

    That matters: best effort loses a large image with any one of its fragments, and misses a latched message.
    The old and the new subscription overlap for a moment, so that the change loses nothing.
    """

    def __init__(
        self,
        node: SlamNode,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        reliability: str = "auto",
        wants_latched: bool = False,
        depth: int = 10,
        lane: ExpressLane | None = None,
        raw: bool = False,
    ) -> None:
        self.kind, self._depth, self._lane, self._raw = kind, depth, lane, raw
        self._name = topic  # before remapping, which rclpy applies at each use
        self._node, self._callback = node, callback
        self._is_fixed = reliability != "auto"
        self._wants_latched = wants_latched
        self._policy = (reliability == "reliable", False)
        self._retiring: Any = None
        self._changed_at = 0.0
        self._latest_ns = -1
        self._subscription = self._subscribe()
        self.topic: str = self._subscription.topic_name

    @property
    def is_reliable(self) -> bool:
        return self._policy[0]

    def publishers(self) -> list[Any]:
        return self._node.get_publishers_info_by_topic(self._name)

    def pause(self, is_paused: bool) -> None:
        """While paused there is no subscription, so the publisher sends nothing."""
        if is_paused:
            for subscription in filter(None, (self._subscription, self._retiring)):
                self._destroy(subscription)
            self._subscription = self._retiring = None
        elif self._subscription is None:
            self._subscription = self._subscribe()

    def adapt(self) -> None:
        """Call a few times a second."""
        if self._retiring and time.monotonic() - self._changed_at > _OVERLAP_S:
            self._destroy(self._retiring)
            self._retiring = None
        if self._is_fixed or self._retiring:
            return
        offers = [entry.qos_profile for entry in self.publishers()]
        reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
        latched = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
        policy = (reliable, latched and self._wants_latched)
        if offers and policy != self._policy:
            self._policy, self._changed_at = policy, time.monotonic()
            self._retiring, self._subscription = self._subscription, self._subscribe()

    def _destroy(self, subscription: Any) -> None:
        if self._lane:
            self._lane.unsubscribe(subscription)
        else:
            self._node.destroy_subscription(subscription)

    def _subscribe(self) -> Any:
        reliable, latched = self._policy
        qos = QoSProfile(
            depth=self._depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        return self._node.create_subscription(
            self.kind, self._name, self._on_message, qos, callback_group=self._lane, raw=self._raw
        )

    def _on_message(self, message: Any, info: Any) -> None:
        overlapping = time.monotonic() - self._changed_at < 2 * _OVERLAP_S
        if overlapping and info["source_timestamp"] <= self._latest_ns:
            return  # the other subscription has delivered it
        self._latest_ns = info["source_timestamp"]
        self._callback(message)
