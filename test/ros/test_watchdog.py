"""Each fault has a namespace of its own, so that one wait serves all."""

import time
from dataclasses import replace

import pytest
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage

from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode

EXPECTED = {
    "nothing": ["/nothing/left/image_rect", "/nothing/right/image_rect", "nobody publishes it", "Remap it"],
    "to_paste": [
        "left_image:=/apart/left/image_rect right_image:=/apart/right/image_rect "
        "left_info:=/apart/left/camera_info right_info:=/apart/right/camera_info\n"
    ],
    "one_side": ["/one_side/right/image_rect", "Only the left camera is sending"],
    "no_clock": ["use_sim_time is true", "/clock", "--clock"],
    "compressed": ["/compressed/left/image_rect/compressed", "image_transport:=compressed"],
    "qos": ["/qos/left/image_rect", "best effort", "image_qos:=auto"],
    "apart": ["/apart/left/image_rect", "differ by more than 5 ms", "sync_tolerance_ms"],
    "no_stamps": ["stamps do not advance"],
    "no_info": ["/no_info/left/camera_info", "sent it once"],
}
PARAMETERS = {"no_clock": {"use_sim_time": True}, "qos": {"image_qos": "reliable"}}


@pytest.fixture(scope="module")
def warnings(module_bench, flight, wait_until):
    """For each fault, the number of the first status that warns, and the text that it settles on."""
    bench = module_bench
    cameras = {
        name: bench.camera(flight.rig, prefix=f"/{name}/")
        for name in ("one_side", "apart", "no_stamps", "no_info")
    }
    bench.camera(flight.rig, prefix="/compressed/", kind=CompressedImage, suffix="/compressed")
    bench.camera(flight.rig, prefix="/qos/", qos=qos_profile_sensor_data)
    for name in EXPECTED:
        bench.start(FeatureOdometryNode, f"/{name}", **PARAMETERS.get(name, {}))
    sent, found = 0, {}

    def all_warn():
        nonlocal sent
        frame = replace(flight.frames[0], stamp_ns=100_000_000 * (sent := sent + 1))
        cameras["one_side"].send(frame, sides=[0])
        cameras["apart"].send(frame, right_late_ns=30_000_000)
        cameras["no_stamps"].send(replace(frame, stamp_ns=0))
        cameras["no_info"].send(frame, info=False)
        time.sleep(0.2)
        for name, words in EXPECTED.items():
            for number, status in enumerate(bench.statuses(f"/{name}/feature_odometry"), 1):
                if words[-1] in status.message:
                    found.setdefault(name, (number, status.message))
        return len(found) == len(EXPECTED)

    wait_until(all_warn, lambda: found)
    return found


@pytest.mark.parametrize("fault", EXPECTED)
def test_a_warning_names_the_topic_and_the_cause(warnings, fault):
    assert [word for word in EXPECTED[fault] if word not in warnings[fault][1]] == []


@pytest.mark.parametrize("fault", ["nothing", "no_clock"])
def test_it_comes_within_five_seconds(warnings, fault):
    assert warnings[fault][0] <= 5  # there is a status each second; a busy machine sends fewer, never more
