import os
import shutil
from functools import partial
from types import SimpleNamespace

import pytest
from rcl_interfaces.srv import DescribeParameters, SetParameters
from rclpy.parameter import Parameter

from semidense_slam import Config, SlamError
from semidense_slam.ros import process
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.settings import InputSettings, MapSettings, all_groups, all_parameters


class Declaring(SlamNode):
    def __init__(self, **options):
        super().__init__("declaring", **options)
        self.changes = []
        self.tuning = self.declare(Config())
        self.settings = self.declare(MapSettings())
        self.declare(InputSettings(), live=["sync_tolerance_ms"], on_change=self.changes.append)


def test_no_two_groups_share_a_name():
    assert len(all_parameters()) == sum(len(list(group.parameters())) for group in all_groups())


def test_parameters_are_described_with_their_ranges(bench):
    bench.start(Declaring)
    entries = [entry for group in (Config(), MapSettings(), InputSettings()) for entry in group.parameters()]
    answer = bench.call(DescribeParameters, "/declaring/describe_parameters", names=[e.name for e in entries])
    for entry, descriptor in zip(entries, answer.descriptors, strict=True):
        assert descriptor.description == entry.description
        ranges = [
            (r.from_value, r.to_value) for r in (*descriptor.integer_range, *descriptor.floating_point_range)
        ]
        assert ranges == ([] if entry.low is None else [(entry.low, entry.high)])


def test_yaml_may_take_a_float_for_an_integer_and_text_for_a_number(bench):
    node = bench.start(Declaring, arguments=["-p", "odometry.keyframe_flow_px:=12", "-p", "out:=2024"])
    assert (node.tuning.odometry.keyframe_flow_px, node.settings.out) == (12.0, "2024")
    assert node.get_parameter("odometry.keyframe_flow_px").type_ == Parameter.Type.DOUBLE


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("odometry.keyframe_flow:=12", "Did you mean 'odometry.keyframe_flow_px'"),
        ("base_frame_id:=body", "Did you mean 'base_frame'"),
        ("sync_tolerance_ms:=-1", "must be from 0.0 to 1000.0"),
        ("localize:=maybe", "must be true or false"),
    ],
)
def test_a_wrong_parameter_is_refused_by_name(bench, assignment, message):
    with pytest.raises(SlamError, match=message):
        bench.start(Declaring, "/refused", ["-p", assignment])


def test_only_live_parameters_can_be_set_and_only_in_range(bench):
    node = bench.start(Declaring)
    wishes = [("sync_tolerance_ms", 2.0), ("sync_tolerance_ms", -2.0), ("mode", "direct")]
    values = [Parameter(name, value=value).to_parameter_msg() for name, value in wishes]
    results = bench.call(SetParameters, "/declaring/set_parameters", parameters=values).results
    assert [result.successful for result in results] == [True, False, False]
    assert [change.sync_tolerance_ms for change in node.changes] == [2.0]


@pytest.mark.parametrize(("free_mib", "is_used"), [(40, False), (64, True)])
@pytest.mark.parametrize(("distro", "prefix"), [("jazzy", "FASTRTPS"), ("kilted", "FASTDDS")])
def test_the_dds_profile_is_used_only_where_dev_shm_has_room(
    monkeypatch, capsys, distro, prefix, free_mib, is_used
):
    monkeypatch.setattr(os, "environ", {"ROS_DISTRO": distro})
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free_mib << 20))
    process.use_dds_profile()
    assert os.path.isfile(os.environ.get(f"{prefix}_DEFAULT_PROFILES_FILE", "")) == is_used
    assert ("--shm-size" in capsys.readouterr().err) != is_used


def test_nodes_of_one_process_share_their_timers(bench, wait_until):
    host, calls = bench.start(partial(SlamNode, "host")), []
    guest = bench.start(partial(SlamNode, "guest", host))
    guest.every(0.05, lambda: calls.append(1))
    wait_until(lambda: len(calls) > 1)
    assert not list(guest.timers)


def test_a_users_own_dds_profile_is_kept(monkeypatch):
    monkeypatch.setattr(os, "environ", {"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"})
    process.use_dds_profile()
    assert os.environ == {"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}


def test_an_executable_exits_with_2_after_a_users_mistake(spawn):
    log = spawn("-m", "semidense_slam.ros", "player", "--ros-args", "-p", "imput:=x").finish(status=2)
    assert "error: There is no parameter 'imput'. Did you mean 'input'?" in log
