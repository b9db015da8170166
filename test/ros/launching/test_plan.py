import shlex

import pytest

from semidense_slam import SlamError
from semidense_slam.cli import main
from semidense_slam.ros.launching.plan import make_plan


def arguments_by_node(graph, **given):
    return {process.executable: process.ros_arguments for process in make_plan(graph, given).processes}


def test_topics_are_remapped_on_the_first_node_alone():
    nodes = arguments_by_node("slam", raw="true", left_image="/cam0/image_raw", image_transport="compressed")
    assert list(nodes) == ["rectify", "feature_odometry", "keyframe_mapper", "pose_graph"]
    assert {"left/image_raw:=/cam0/image_raw", 'image_transport:="compressed"'} <= set(nodes["rectify"])
    assert "cam0" not in str(nodes["feature_odometry"])
    assert 'image_transport:="raw"' in nodes["feature_odometry"]


def test_composed_is_the_same_nodes_in_one_process():
    given = {"out": "my results", "left_image": "/a", "namespace": "mav1", "remap": "odom:=vo"}
    separate, composed = make_plan("slam", given), make_plan("slam", given | {"composed": "True"})
    (process,) = composed.processes
    assert composed.namespace == "/mav1"
    for spec, own in zip(process.arguments, separate.processes, strict=True):
        assert [*shlex.split(spec), *process.ros_arguments] == [
            own.executable,
            "--ros-args",
            *own.ros_arguments,
        ]


def test_arguments_win_over_the_config_file(tmp_path):
    file = tmp_path / "my.yaml"
    file.write_text("/**:\n  ros__parameters:\n    base_frame: body\n    odometry: {keyframe_flow_px: 11}\n")
    given = {"config": str(file), "odometry.keyframe_flow_px": "22", "pose_graph": "false"}
    nodes = arguments_by_node("slam", **given)
    assert list(nodes) == ["feature_odometry", "keyframe_mapper"]
    assert nodes["keyframe_mapper"] == ["-p", 'base_frame:="body"', "-p", "odometry.keyframe_flow_px:=22.0"]

    file.write_text("odometry: {keyframe_flow: 11}\n")
    with pytest.raises(SlamError, match=r"my.yaml.*Did you mean 'odometry.keyframe_flow_px'"):
        make_plan("slam", given)


def test_replay_rectifies_only_what_needs_it_and_stays_for_rviz(shared_data):
    kitti, euroc = str(shared_data / "kitti/sequences/06"), str(shared_data / "euroc/MH_01_easy")
    assert "rectify" in arguments_by_node("replay", input=euroc)
    assert "rectify" in arguments_by_node("replay", input=kitti, **{"rectify.downsample": "2"})
    nodes = arguments_by_node("replay", input=kitti, rviz="true")
    assert list(nodes) == ["player", "feature_odometry", "keyframe_mapper", "pose_graph", "rviz2"]
    assert {"stay:=true", "use_sim_time:=false"} <= set(nodes["player"])
    assert "use_sim_time:=true" in nodes["pose_graph"] and "use_sim_time:=true" in nodes["rviz2"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["slma"], "Choose from slam, replay, mav"),
        (["slam", "compsed:=true"], "Did you mean 'composed'"),
        (["slam", "composed=true"], "name:=value"),
        (["slam", "composed:=perhaps"], "true or false"),
        (["slam", "sync_tolerance_ms:=fast"], "must be a number"),
        (["slam", "camera:=d435"], "realsense, zed, oak"),
        (["slam", "remap:=odom"], "from:=to"),
        (["slam", "namespace:=1 st"], "namespace"),
        (["replay"], "input:=PATH"),
        (["replay", "input:=/no/such/bag"], "/no/such/bag does not exist"),
    ],
)
def test_mistakes_are_found_before_any_process_starts(capsys, words, message):
    assert main(["launch", *words]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("graph", "given"),
    [("slam", {"raw": "true"}), ("mav", {"camera.backend": "files", "camera.pair1.left": "flight"})],
)
def test_mask_files_go_to_the_node_that_sees_the_cameras_images(graph, given):
    mask = {"rectify.left_mask": "mask.png"}
    nodes = arguments_by_node(graph, **given, **mask)
    assert 'rectify.left_mask:="mask.png"' in nodes["rectify"]
    assert "mask.png" not in str(nodes["feature_odometry"])
    assert "mask.png" in str(arguments_by_node("slam", **mask)["feature_odometry"])
