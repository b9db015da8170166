"""The likely cause when an input is silent."""

import difflib
from typing import Any

from rclpy.qos import ReliabilityPolicy

from semidense_slam.io.pairing import StereoPairer
from semidense_slam.ros.links.offers import describe_offers
from semidense_slam.ros.links.subscriptions import AdaptiveSubscription
from semidense_slam.ros.node import SlamNode

_EXPLAIN_THEMSELVES = ("player", "rectify")  # nodes of this package say why they are silent


def explain_silence(node: SlamNode, subscription: AdaptiveSubscription, has_spoken: bool) -> str:
    topic, publishers = subscription.topic, subscription.publishers()
    start = f"Nothing has arrived on {topic}:"
    if publishers and publishers[0].node_name in _EXPLAIN_THEMSELVES:
        return ""
    if has_spoken:
        return f"Messages on {topic} have stopped: the camera or the bag has ended or paused."
    wanted = f"sensor_msgs/msg/{subscription.kind.__name__}"
    if not publishers:
        return f"{start} nobody publishes it. {_suggestion(node, topic, wanted)}"
    if publishers[0].topic_type != wanted:
        return f"{start} it carries {publishers[0].topic_type}, not {wanted}. Check the remapping."
    if subscription.is_reliable and any(
        entry.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for entry in publishers
    ):
        return f"{start} its publisher is best effort. Set image_qos:=auto."
    if wanted.endswith("CameraInfo"):
        return (
            f"{start} its publisher may have sent it once, before this node started. Restart the publisher."
        )
    return (
        f"{start} it has a publisher, which is paused or whose large messages get lost. For the latter, "
        "start it with the package's config/fastdds.xml."
    )


def offer_cameras(node: SlamNode, images: list[AdaptiveSubscription]) -> str:
    """The cameras that could be read instead, if nobody publishes one of `images`."""
    missing = [entry.topic for entry in images if not entry.publishers()]
    return describe_offers(_published(node), missing[0]) if missing else ""


def _published(node: SlamNode) -> dict[str, list[str]]:
    """The types of the topics that could be an input."""
    own = {publisher.topic_name for publisher in node.publishers}
    return {
        name: kinds
        for name, kinds in node.get_topic_names_and_types()
        if name not in own and "/keyframe/" not in name and node.count_publishers(name)
    }


def _suggestion(node: SlamNode, topic: str, wanted: str) -> str:
    published = _published(node)
    if f"{topic}/compressed" in published:
        return f"There is {topic}/compressed: set image_transport:=compressed."
    alike = [name for name, kinds in published.items() if wanted in kinds]
    if alike:
        nearest = difflib.get_close_matches(topic, alike, 4, 0)
        return f"Remap it, or check the namespace; there is {', '.join(nearest)}."
    return "Start the camera or the bag, with the same ROS_DOMAIN_ID."


def explain_no_pairs(topics: list[str], pairer: StereoPairer[Any]) -> str:
    start = f"Images arrive on {topics[0]} and {topics[1]}, but none pair:"
    if pairer.repeated > pairer.dropped / 2:
        return f"{start} their stamps do not advance. Make the driver set header.stamp."
    return (
        f"{start} their stamps differ by more than {pairer.tolerance_ns / 1e6:g} ms. "
        "Trigger the cameras together, or raise sync_tolerance_ms."
    )
