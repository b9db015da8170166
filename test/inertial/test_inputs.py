"""The IMU from a folder or a bag to the results of `run`."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from rosbags import rosbag1

from semidense_slam.cli import main
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.bags import inertial
from semidense_slam.io.bags.reader import IMU, TF_MESSAGE, BagFile, typestore
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.imu import ImuSamples, read_imu_samples, write_imu_samples
from semidense_slam.io.sources import open_source
from semidense_slam.io.trajectories import read_trajectory


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With darkness, and an IMU whose clock is 12 ms ahead."""
    folder = tmp_path_factory.mktemp("inertial") / "flight"
    options = ["--scale", "0.4", "--frames", "90", "--blackout", "65", "12", "--still"]
    assert main(["simulate", "aggressive", *options, "--out", str(folder)]) == 0
    log = folder / "mav0/imu0/data.csv"
    samples = read_imu_samples(log)
    write_imu_samples(
        log, ImuSamples(samples.stamps_ns + 12_000_000, samples.angular_velocity, samples.acceleration)
    )
    return folder


def run(recording, out, *options):
    assert main(["run", str(recording), "--out", str(out), *map(str, options)]) == 0
    return json.loads((out / "report.json").read_text())


def tilt_deg(report, source):
    return np.degrees(np.arccos(-source.truth.poses[0, 2, :3] @ report["gravity"]))


def test_run_uses_the_imu_says_so_and_keeps_what_it_has_learnt(folder, tmp_path, capsys):
    report = run(folder, tmp_path)
    assert "samples, used with the cameras" in capsys.readouterr().out
    assert report["segments"] == 1 and report["untracked"][0][0] == 65 and report["ate_rmse_m"] < 0.01
    assert tilt_deg(report, open_source(folder)) < 0.5 and report["imu_time_offset_ms"] == pytest.approx(
        12, abs=1
    )
    assert np.allclose(read_trajectory(tmp_path / "trajectory.tum").poses[0], np.eye(4))
    refined, stated = read_calibration(tmp_path / "refined_calibration.yaml").imu, open_source(folder).imu
    assert refined.time_offset_s == pytest.approx(0.012, abs=0.001)
    assert refined.gyroscope_noise_density == stated.gyroscope_noise_density
    assert np.allclose(refined.T_left_imu, stated.T_left_imu, atol=0.005)

    alone = run(folder, tmp_path, "--no-imu")
    assert "gravity" not in alone and alone["segments"] == 2


@pytest.mark.parametrize("options", [(), ("--rectify", "--storage", "sqlite3")])
def test_a_converted_bag_holds_the_samples_and_the_mount(folder, tmp_path, options):
    assert main(["convert", str(folder), "--out", str(tmp_path / "bag"), *options]) == 0
    source, bag = open_source(folder), open_source(tmp_path / "bag")
    assert np.allclose(bag.imu.T_left_imu, source.imu.T_left_imu)
    count = len(bag.imu_samples)
    assert count > 900 and np.array_equal(bag.imu_samples.stamps_ns, source.imu_samples.stamps_ns[:count])
    assert np.array_equal(bag.imu_samples.acceleration, source.imu_samples.acceleration[:count])
    assert tilt_deg(run(tmp_path / "bag", tmp_path / "out"), source) < 0.5
    with pytest.raises(SlamError, match=r"no IMU on /mavros/imu\. Its IMU topics are: /imu"):
        open_source(tmp_path / "bag", imu_topic="/mavros/imu")


def test_an_imu_without_a_mount_is_said_to_be_unused(folder, tmp_path, caplog):
    shutil.copytree(folder, tmp_path / "copy", ignore=lambda at, _: ["sensor.yaml"] * at.endswith("imu0"))
    assert open_source(tmp_path / "copy").imu is None and "nothing says where it sits" in caplog.text


@pytest.mark.parametrize(
    ("topics", "chosen"),
    [
        (["/mavros/imu/data", "/zed/imu/data", "/zed/imu/data_raw"], ["/zed/imu/data_raw"]),
        (["/zed/accel/sample", "/zed/gyro/sample"], ["/zed/gyro/sample", "/zed/accel/sample"]),
        (["/zed/accel/sample", "/zed/gyro/sample", "/zed/imu"], ["/zed/imu"]),
        (["/zed/accel/sample"], []),
    ],
)
def test_the_cameras_own_raw_imu_is_chosen(topics, chosen):
    types, counts = dict.fromkeys(topics, IMU), dict.fromkeys(topics, 1)
    assert inertial.choose_topics(types, counts, "", "/zed/left/image", "bag") == chosen


def test_a_separate_accelerometer_is_brought_to_the_gyroscopes_stamps():
    def message(nanosec, rate, force):
        rate, force = (SimpleNamespace(x=value, y=0.0, z=0.0) for value in (rate, force))
        header = SimpleNamespace(stamp=SimpleNamespace(sec=1_700_000_000, nanosec=nanosec))
        return SimpleNamespace(header=header, angular_velocity=rate, linear_acceleration=force)

    samples = inertial.read_samples(
        [[message(5, 1, 0), message(10, 2, 0)], [message(0, 0, 8), message(20, 0, 12)]]
    )
    assert samples.angular_velocity[:, 0].tolist() == [1, 2] and samples.acceleration[:, 0].tolist() == [
        9,
        10,
    ]


def test_the_mount_follows_a_ros_1_bags_static_transforms(tmp_path):
    store, poses = (
        typestore(ros1=True),
        [se3.exp(twist) for twist in np.random.default_rng(0).normal(size=(3, 6))],
    )

    def link(parent, child, pose):
        make = {name.rpartition("/")[2]: kind for name, kind in store.types.items()}
        shape = make["Transform"](make["Vector3"](*pose[:3, 3]), make["Quaternion"](*se3.to_quaternion(pose)))
        header = make["Header"](0, store.types["builtin_interfaces/msg/Time"](1, 0), parent)
        return make["TransformStamped"](header, child, shape)

    links = map(link, ("base", "/link", "base"), ("link", "optical", "/imu"), poses)
    with rosbag1.Writer(tmp_path / "tf.bag") as writer:
        data = store.serialize_ros1(store.types[TF_MESSAGE](list(links)), TF_MESSAGE)
        writer.write(writer.add_connection("/tf_static", TF_MESSAGE, typestore=store), 1, data)
    bag = BagFile(tmp_path / "tf.bag")
    messages = [bag.deserialize(topic, data) for topic, _, data in bag.messages(["/tf_static"])]
    assert np.allclose(
        inertial.static_transform(messages, "optical", "imu"), se3.between(poses[0] @ poses[1], poses[2])
    )
    assert inertial.static_transform(messages, "optical", "elsewhere") is None


def test_simulate_flies_a_recorded_path_and_keeps_its_log(folder, tmp_path):
    options = ["--flight", str(folder), "--scale", "0.4", "--frames", "40"]
    assert main(["simulate", "hall", *options, "--out", str(tmp_path / "hall")]) == 0
    flown, source = open_source(tmp_path / "hall"), open_source(folder)
    assert np.allclose(flown.truth.poses, source.truth.poses[:40], atol=1e-5)
    assert np.array_equal(flown.imu_samples.angular_velocity, source.imu_samples.angular_velocity)
    report = run(tmp_path / "hall", tmp_path / "out")
    assert report["tracked_frames"] == 40 and report["ate_rmse_m"] < 0.01 and not report["findings"]


@pytest.mark.parametrize(
    ("name", "ate_m", "limit_deg"), [("MH_01_easy", 0.004, 0.5), ("V1_01_at_rest", 0.001, 1)]
)
def test_real_images_and_samples(shared_data, tmp_path, name, ate_m, limit_deg):
    report = run(shared_data / "euroc" / name, tmp_path)
    assert max(report["ate_rmse_m"], report["odometry_ate_rmse_m"]) < ate_m and not report["findings"]
    assert tilt_deg(report, open_source(shared_data / "euroc" / name)) < limit_deg
    assert abs(report["imu_time_offset_ms"]) < 1
