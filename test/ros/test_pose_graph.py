"""The three stages in one process, around a loop. The tests share one flight and run in order."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import OccupancyGrid, Path
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import Image, PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from semidense_slam import Slam
from semidense_slam.geometry import se3
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.io.map_file import MapFile
from semidense_slam.mapping.mapper import KeyframeMapper
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA, TFMessage
from semidense_slam.ros.messages import standard
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode
from semidense_slam.ros.nodes.keyframe_mapper import KeyframeMapperNode
from semidense_slam.ros.nodes.pose_graph import PoseGraphNode

needs_tf = pytest.mark.skipif(not transforms.HAS_TF, reason="no tf2_msgs; run `semidense-slam build-tf`")


class Vehicle:
    def __init__(self, bench, rig, wait_until, namespace="", **parameters):
        self.bench, self._wait_until, self._namespace = bench, wait_until, namespace
        self.nodes = [
            bench.start(kind, namespace or "/", map_period_s=0.05, **parameters)
            for kind in (FeatureOdometryNode, KeyframeMapperNode, PoseGraphNode)
        ]
        self.poses = bench.listen(PoseStamped, f"{namespace}/pose")
        self.camera = bench.camera(rig, prefix=f"{namespace}/").connect()

    def fly(self, frames):
        """At the pace of the back end, so that no keyframe is dropped."""
        for frame in frames:
            self.camera.play([frame])
            self._wait_until(lambda: self.waiting() < 2)

    def waiting(self):
        return sum(node.status()["waiting_keyframes"] for node in self.nodes[1:])

    def settle(self):
        self._wait_until(lambda: self.nodes[1].status()["keyframes"] == self.nodes[0].status()["keyframes"])
        self._wait_until(lambda: not self.waiting())
        self.status()
        return self.status()

    def status(self, condition=lambda values: True):
        return self.bench.status(f"{self._namespace}/pose_graph", condition)

    def trigger(self, service, **parameters):
        if parameters:
            values = [Parameter(name, value=value).to_parameter_msg() for name, value in parameters.items()]
            answer = self.bench.call(
                SetParameters, f"{self._namespace}/pose_graph/set_parameters", parameters=values
            )
            assert all(result.successful for result in answer.results)
        return self.bench.call(Trigger, f"{self._namespace}/{service}")


def points_of(cloud):
    table = standard.table_from_message(cloud)
    return np.column_stack([table["x"], table["y"], table["z"]])


@pytest.fixture(scope="module")
def flown(module_bench, flight, wait_until):
    """A focal length that is 1.5 % off makes odometry drift, so that closing the loop has to move the map."""
    rig = replace(flight.rig, fx=flight.rig.fx * 1.015, fy=flight.rig.fy * 1.015)
    clouds_built = []
    with pytest.MonkeyPatch.context() as patch:
        build = KeyframeGraph.point_cloud
        patch.setattr(KeyframeGraph, "point_cloud", lambda *given: clouds_built.append(1) or build(*given))
        broadcast = module_bench.listen(TFMessage, "/tf") if transforms.HAS_TF else []
        # Depth from such small images is too uncertain for the default limit.
        vehicle = Vehicle(
            module_bench, rig, wait_until, max_cloud_points=50_000, graph__cloud_depth_sigma=0.04
        )
        vehicle.fly(flight.frames[:100])
        vehicle.settle()
        built_unheard = len(clouds_built)
    vehicle.fly(flight.frames[100:])
    status = vehicle.settle()
    return SimpleNamespace(
        vehicle=vehicle,
        status=status,
        built_unheard=built_unheard,
        odometry=vehicle.camera.odometry[:],
        poses=vehicle.poses[:],
        transforms=[message.transforms[0] for message in broadcast],
    )


def in_world(flight, points):
    return se3.transform(flight.scene.truth.poses[0] @ se3.inverse(T_BASE_FORWARD_CAMERA), points)


def test_a_loop_closure_corrects_pose_and_leaves_odom_smooth(flown, flight, pose_of):
    assert int(flown.status["loop_closures"]) > 0 and flown.status["missed_keyframes"] == "0"
    odom, pose = (np.array([pose_of(m) for m in stream]) for stream in (flown.odometry, flown.poses))
    truth = T_BASE_FORWARD_CAMERA @ flight.poses @ se3.inverse(T_BASE_FORWARD_CAMERA)

    def worst_step_m(poses):
        steps, true_steps = (np.linalg.inv(T[:-1]) @ T[1:] for T in (poses, truth))
        return np.linalg.norm((steps - true_steps)[:, :3, 3], axis=1).max()

    assert worst_step_m(odom) < 0.5 * worst_step_m(pose)
    assert se3.angle_rad(se3.between(pose[-1], truth[-1])) < 0.5 * se3.angle_rad(
        se3.between(odom[-1], truth[-1])
    )


@needs_tf
def test_tf_chains_map_to_odom_to_base_link(flown, pose_of):
    by_link = {}
    for entry in flown.transforms:
        by_link.setdefault((entry.header.frame_id, entry.child_frame_id), {})[stamp_ns(entry)] = pose_of(
            entry
        )
    assert set(by_link) == {("map", "odom"), ("odom", "base_link")}
    for pose in flown.poses:
        T_map_odom = by_link["map", "odom"][stamp_ns(pose) + 10**9]  # dated ahead, as by AMCL
        T_odom_base = by_link["odom", "base_link"][stamp_ns(pose)]
        assert np.allclose(T_map_odom @ T_odom_base, pose_of(pose))


def test_the_cloud_costs_nothing_without_a_subscriber(flown):
    assert flown.built_unheard == 0


@pytest.mark.parametrize("qos", [10, 10, LATCHED], ids=["volatile", "volatile again", "transient local"])
def test_a_late_subscriber_gets_a_bounded_cloud_on_the_true_walls(flown, flight, qos):
    cloud = flown.vehicle.bench.next(PointCloud2, "/cloud_map", qos=qos)
    assert cloud.header.frame_id == "map" and 20_000 < cloud.width <= 50_000
    assert np.median(flight.scene.surface_distance(in_world(flight, points_of(cloud)[::20]))) < 0.1


def test_path_and_markers_show_the_corrected_graph(flown, flight, pose_of):
    path = flown.vehicle.bench.next(Path, "/path")
    assert [stamp_ns(pose) for pose in path.poses] == [frame.stamp_ns for frame in flight.frames]
    assert np.allclose(pose_of(path.poses[-1]), pose_of(flown.poses[-1]), atol=0.03)

    markers = {
        marker.ns: marker for marker in flown.vehicle.bench.next(MarkerArray, "/keyframe_graph").markers
    }
    blue, pink = markers["keyframes"].color, markers["frames"].color
    assert blue.b > 2 * max(blue.r, blue.g) and pink.r > pink.b > pink.g
    assert len(markers["keyframes"].points) == 16 * int(flown.status["keyframes"])
    assert len(markers["frames"].points) == len(flight.frames)
    for edges in (markers["edges"], markers["loops"]):
        assert len(edges.colors) == len(edges.points) > 0
        assert all(colour.b == 0 and max(colour.r, colour.g) == 1 for colour in edges.colors)


def test_the_grid_is_free_in_the_open_and_occupied_at_surfaces(flown, flight):
    grid = flown.vehicle.bench.next(OccupancyGrid, "/map", qos=LATCHED)
    cells = np.array(grid.data).reshape(grid.info.height, grid.info.width)
    origin = np.array([grid.info.origin.position.x, grid.info.origin.position.y])

    def distances_m(value, heights_m):
        xy = (np.argwhere(cells == value)[::5, ::-1] + 0.5) * grid.info.resolution + origin
        levels = [in_world(flight, np.column_stack([xy, np.full(len(xy), z)])) for z in heights_m]
        return np.min([flight.scene.surface_distance(points) for points in levels], axis=0)

    assert np.sum(cells == 100) > 100 and np.median(distances_m(100, (-0.4, 0, 0.4))) < 0.15
    assert np.sum(cells == 0) > 4000 and np.mean(distances_m(0, [0]) > 0.1) > 0.9


def test_the_current_keyframe_as_a_cloud_and_a_picture(flown, flight):
    cloud = flown.vehicle.bench.next(PointCloud2, "/keyframe/cloud")
    index = [frame.stamp_ns for frame in flight.frames].index(stamp_ns(cloud))
    T_world_base = flight.scene.truth.poses[index] @ se3.inverse(T_BASE_FORWARD_CAMERA)
    assert cloud.header.frame_id == "base_link" and index > len(flight.frames) - 10
    assert np.median(flight.scene.surface_distance(se3.transform(T_world_base, points_of(cloud)[::10]))) < 0.1

    picture = flown.vehicle.bench.next(Image, "/keyframe/depth_image")
    pixels = np.array(picture.data).reshape(*flight.rig.shape, 3)
    assert picture.encoding == "bgr8" and 0.05 < np.mean(np.ptp(pixels, axis=2) > 0) < 0.99


def test_a_service_that_fails_says_why_and_keeps_the_map(flown, tmp_path):
    vehicle, damaged = flown.vehicle, tmp_path / "damaged.db"
    damaged.write_bytes(b"not a map" * 1000)
    for service, path, cause in [
        ("save_map", "", "map_path is empty"),
        ("load_map", "", "map_path is empty"),
        ("load_map", tmp_path / "absent.db", "does not exist"),
        ("load_map", damaged, "not a map"),
        ("save_map", damaged, "not a map"),
        ("save_map", damaged / "below a file.db", "damaged.db"),
    ]:
        answer = vehicle.trigger(service, map_path=str(path))
        assert not answer.success and cause in answer.message
    assert [file.name for file in tmp_path.iterdir()] == ["damaged.db"]
    assert damaged.read_bytes() == b"not a map" * 1000
    assert vehicle.status()["keyframes"] == flown.status["keyframes"]


def test_save_reset_load_and_localize(flown, flight, tmp_path, pose_of):
    vehicle, file = flown.vehicle, tmp_path / "room.db"
    assert vehicle.trigger("save_map", map_path=str(file)).success
    saved = file.read_bytes()

    assert vehicle.trigger("reset").success
    assert vehicle.status()["keyframes"] == "0"
    vehicle.bench.next(PointCloud2, "/cloud_map", lambda cloud: cloud.width == 0)
    vehicle.bench.next(
        MarkerArray, "/keyframe_graph", lambda array: array.markers[0].action == Marker.DELETEALL
    )

    assert vehicle.trigger("load_map", localize=True).success
    vehicle.bench.next(PointCloud2, "/cloud_map", lambda cloud: cloud.width > 20_000)
    vehicle.fly(
        flight.frames[70:80]
    )  # time jumps back, so odometry starts afresh on the far side of the room
    assert vehicle.settle()["localized"] == "True"
    vehicle.fly(flight.frames[80:82])
    vehicle.status()
    assert np.linalg.norm(pose_of(vehicle.poses[-1])[:3, 3] - flight.vehicle_position(81)) < 0.3
    assert (
        np.linalg.norm(pose_of(vehicle.camera.odometry[-1])[:3, 3])
        < 1.5
        < np.linalg.norm(flight.vehicle_position(81))
    )
    assert file.read_bytes() == saved


def test_a_map_of_another_camera_is_extended(bench, flight, wait_until, tmp_path):
    file = tmp_path / "other.db"
    with MapFile(file) as store:
        cropped = replace(flight.rig, width=flight.rig.width - 40, fx=1.004 * flight.rig.fx)
        slam = Slam(cropped, store=store)
        slam.track(flight.frames[0].left[:, :-40], flight.frames[0].right[:, :-40], 0)
    vehicle = Vehicle(bench, flight.rig, wait_until, "/other", odom_frame="b", map_path=str(file))
    vehicle.fly(flight.frames[:20])
    status = vehicle.settle()
    assert (status["localized"], status["segments"]) == ("True", "1") and int(status["keyframes"]) > 1


def test_a_looping_bag_starts_a_fresh_map(bench, flight, wait_until):
    vehicle = Vehicle(bench, flight.rig, wait_until, "/loop", base_frame="a", odom_frame="b")
    vehicle.fly(flight.frames[:20])
    first = vehicle.settle()
    vehicle.fly(flight.frames[:20])
    second = vehicle.settle()
    assert second["keyframes"] == first["keyframes"] != "0" and second["message"] == "OK"
    assert len(vehicle.bench.next(Path, "/loop/path").poses) == 20
    assert len(vehicle.poses) == 40


def test_odom_does_not_wait_for_a_stuck_back_end_and_lost_keyframes_are_counted(
    bench, flight, wait_until, monkeypatch
):
    may_go_on, real = [], KeyframeMapper.map
    monkeypatch.setattr(KeyframeMapper, "map", lambda *given: wait_until(lambda: may_go_on) and real(*given))
    vehicle = Vehicle(bench, flight.rig, wait_until, "/stuck", odom_frame="b", odometry__keyframe_flow_px=1)
    assert len(vehicle.camera.play(flight.frames[:30])) == 30
    (mapper,) = (node for node in bench._nodes if node.get_name() == "keyframe_mapper")
    wait_until(
        lambda: len(vehicle.poses) == 30 and mapper._worker.dropped == 9
    )  # keyframes follow their poses
    may_go_on.append(True)
    values = bench.status("/stuck/keyframe_mapper", lambda values: values["keyframes"] == "21")
    assert values["dropped_keyframes"] == "9"
    vehicle.status(lambda values: values["missed_keyframes"] == "9" and values["segments"] == "1")


@needs_tf
def test_the_correction_fits_another_nodes_odometry(bench, flight, wait_until, pose_of):
    names = {"map_frame": "world", "odom_frame": "ekf", "base_frame": "body"}
    broadcast = bench.listen(TFMessage, "/tf")
    ekf = bench.probe.create_publisher(TFMessage, "/tf", 100)
    vehicle = Vehicle(bench, flight.rig, wait_until, "/fused", publish_odom_to_base_tf=False, **names)
    vehicle.status()

    def T_ekf_body(time_ns):
        return se3.exp(np.array([5, 1, 0, 0, 0, 0.5]) * (1 + (time_ns - flight.frames[0].stamp_ns) * 1e-9))

    for frame in flight.frames[:8]:
        for time_ns in (frame.stamp_ns - 20_000_000, frame.stamp_ns + 10_000_000):
            link = standard.transform_message(T_ekf_body(time_ns), standard.header(time_ns, "ekf"), "body")
            ekf.publish(TFMessage(transforms=[link]))
        vehicle.fly([frame])
    vehicle.status()
    links = [message.transforms[0] for message in broadcast]
    assert sum(link.child_frame_id == "body" for link in links) == 16  # the EKF's alone
    T_world_ekf = pose_of([link for link in links if link.header.frame_id == "world"][-1])
    assert any(np.allclose(T_world_ekf @ T_ekf_body(stamp_ns(p)), pose_of(p)) for p in vehicle.poses[1:])
