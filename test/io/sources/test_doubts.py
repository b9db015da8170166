"""What a recording's names and calibration leave open, its images settle."""

import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml
from rosbags import rosbag1
from rosbags.typesys import Stores, get_typestore

from semidense_slam.cli import main
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.io.calibration import camera_info_fields, from_camera_info
from semidense_slam.io.sources import open_source

STORE = get_typestore(Stores.ROS1_NOETIC)
WIDTH, HEIGHT, FOCAL = 320, 240, 200.0
SHIFT = se3.exp(np.array([0.1, 0, 0, 0, 0, 0]))
PINHOLE = Camera(lenses.Lens(FOCAL, FOCAL, 159.5, 119.5), WIDTH, HEIGHT)
RECTIFIED = StereoCalibration(PINHOLE, PINHOLE, SHIFT)
RAW = StereoCalibration(
    Camera(lenses.RadialTangential(FOCAL, FOCAL, 159.5, 119.5, (0.2, 0.1)), WIDTH, HEIGHT),
    Camera(lenses.RadialTangential(FOCAL, FOCAL, 162.0, 123.0, (0.2, 0.1)), WIDTH, HEIGHT),
    SHIFT,
)


@pytest.fixture(scope="module")
def photos():
    """A textured wall 1.5 m ahead, by rig."""
    noise = np.random.default_rng(0).integers(0, 256, (90, 110), np.uint8)
    wall = cv2.resize(noise, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)
    pixels = np.float32(np.mgrid[:HEIGHT, :WIDTH][::-1].reshape(2, -1).T)

    def photo(lens, x_m):
        plane = cv2.undistortPoints(pixels[:, None], lens.matrix, np.array(lens.coefficients or [0.0] * 4))
        table = np.float32((plane.reshape(HEIGHT, WIDTH, 2) + np.array([x_m / 1.5, 0])) * FOCAL + (210, 180))
        return cv2.remap(wall, table, None, cv2.INTER_CUBIC)

    return {rig: (photo(rig.left.lens, 0), photo(rig.right.lens, 0.1)) for rig in (RAW, RECTIFIED)}


def counted(data):
    return struct.pack("<I", len(data)) + data


def image_message(image, frame):
    head = struct.pack("<III", frame, 1_700_000_000, frame * 50_000_000) + counted(b"1")
    return (
        head
        + struct.pack("<II", HEIGHT, WIDTH)
        + counted(b"8UC1")
        + struct.pack("<BI", 0, WIDTH)
        + counted(image.tobytes())
    )


def info_message(fields):
    head = bytes(16) + struct.pack("<II", HEIGHT, WIDTH) + counted(fields["distortion_model"].encode())
    values = np.array([value for name in "dkrp" for value in fields[name]], float)
    return head + struct.pack("<I", len(fields["d"])) + values.tobytes() + bytes(25)


def write_bag(path, topics, pair, others=(), tail=b""):
    """Two frames. `others` are (topic, type, message)."""
    with rosbag1.Writer(path) as bag:
        for topic, kind, message in others:
            bag.write(bag.add_connection(topic, kind, typestore=STORE), 1, message)
        links = [bag.add_connection(topic, "sensor_msgs/msg/Image", typestore=STORE) for topic in topics]
        for frame in range(2):
            for link, image in zip(links, pair, strict=False):
                bag.write(link, 2 + frame, image_message(image, frame) + tail)
    return path


def infos(topics, sides):
    return [
        (topic.rpartition("/")[0] + "/camera_info", "sensor_msgs/msg/CameraInfo", info_message(fields))
        for topic, fields in zip(topics, sides, strict=True)
    ]


def write_files(folder, calibration):
    paths = [folder / "a.yaml", folder / "b.yaml"]
    for path, fields in zip(paths, camera_info_fields(calibration), strict=True):
        path.write_text(yaml.safe_dump({key: np.array(value).tolist() for key, value in fields.items()}))
    return paths


def write_folders(folder, names, pair):
    for name, image in zip(names, pair, strict=True):
        (folder / name).mkdir()
        cv2.imwrite(str(folder / name / "1.50.png"), image)
    return folder


def assert_reads(source, rig, photos):
    frame = next(iter(source))
    assert np.array_equal(frame.left, photos[rig][0]) and np.array_equal(frame.right, photos[rig][1])
    assert np.allclose(source.calibration.T_left_right, SHIFT)
    assert np.allclose(source.calibration.right.lens.matrix, rig.right.lens.matrix)
    assert source.calibration.is_rectified == (rig is RECTIFIED)


def oak_fields():
    left, right = camera_info_fields(RECTIFIED)
    return {**left, "p": right["p"]}, {**right, "p": left["p"]}


@pytest.mark.parametrize("left", [0, 1])
def test_the_images_tell_an_oak_from_swapped_topics(tmp_path, photos, caplog, left):
    topics = ("/oak/left/image_rect", "/oak/right/image_rect")
    pair = photos[RECTIFIED][:: -1 if left else 1]
    assert_reads(
        open_source(write_bag(tmp_path / "a.bag", topics, pair, infos(topics, oak_fields()))),
        RECTIFIED,
        photos,
    )
    assert f"depthai-ros puts it. The images show that the left camera is {topics[left]}." in caplog.text


def test_live_an_oak_is_trusted_with_a_notice(caplog):
    calibration = from_camera_info(*(SimpleNamespace(**side) for side in oak_fields()), rectified=True)
    assert np.allclose(calibration.T_left_right, SHIFT) and "depthai-ros" in caplog.text


@pytest.mark.parametrize("name", ["image_rect_raw", "image_rect", "image_raw"])
@pytest.mark.parametrize("rig", [RAW, RECTIFIED], ids=["raw", "rectified"])
def test_the_images_overrule_a_topics_name(tmp_path, photos, caplog, name, rig):
    bag = write_bag(tmp_path / "a.bag", (f"/infra1/{name}", f"/infra2/{name}"), photos[rig])
    assert_reads(open_source(bag, write_files(tmp_path, RAW)), rig, photos)
    finding = f"The images show that they are {'raw' if rig is RAW else 'rectified'}"
    assert (finding in caplog.text) == (name != "image_raw" or rig is RECTIFIED)


@pytest.mark.parametrize(("name", "form"), [("image_rect_raw", "raw"), ("image_rect", "rectified")])
def test_blank_images_leave_it_to_the_name_and_that_is_said(tmp_path, photos, caplog, name, form):
    bag = write_bag(tmp_path / "a.bag", (f"/left/{name}", f"/right/{name}"), [0 * photos[RAW][0]] * 2)
    assert open_source(bag, write_files(tmp_path, RAW)).calibration.is_rectified == (form == "rectified")
    assert f"The images are taken as {form}" in caplog.text


def test_the_users_word_is_not_overruled(tmp_path, photos):
    folder = write_folders(tmp_path, ("left", "right"), photos[RAW])
    assert open_source(folder, write_files(tmp_path, RAW), rectified=True).calibration.is_rectified


@pytest.mark.parametrize("step", [1, -1])
def test_files_in_the_wrong_order_with_images_in_either(tmp_path, photos, caplog, step):
    folder = write_folders(tmp_path, ("cam0", "cam1"), photos[RAW][::step])
    files = write_files(tmp_path, RAW)[::-1]
    assert_reads(open_source(folder, files), RAW, photos)
    assert f"The images show that the left camera is cam{int(step < 0)}." in caplog.text
    images = [str(folder / name / "1.50.png") for name in ("cam0", "cam1")]
    assert main(["calibration", *map(str, files), "--images", *images, "--out", str(tmp_path / "e.png")]) == 0


@pytest.mark.parametrize("step", [1, -1])
def test_cameras_whose_names_tell_no_side(tmp_path, photos, caplog, step):
    files, pair = write_files(tmp_path, RAW), photos[RAW][::step]
    assert_reads(open_source(write_folders(tmp_path, ("4103", "4217"), pair), files), RAW, photos)
    assert f"the left camera is {('4103', '4217')[step < 0]}." in caplog.text
    assert_reads(
        open_source(write_bag(tmp_path / "a.bag", ("/a/image", "/b/image"), pair), files), RAW, photos
    )
    with pytest.raises(SlamError, match="does not tell left from right"):
        open_source(write_bag(tmp_path / "b.bag", ("/a/image", "/b/image"), [pair[0]] * 2), files)


@pytest.mark.parametrize("step", [1, -1])
def test_a_vins_rig_whose_first_camera_is_the_right_one(tmp_path, photos, step):
    config = {"imu": 1, "body_T_cam0": SHIFT.tolist(), "body_T_cam1": np.eye(4).tolist()}
    for index, lens in enumerate((RAW.right.lens, RAW.left.lens)):
        values = {"fx": lens.fx, "fy": lens.fy, "cx": lens.cx, "cy": lens.cy, "k1": 0.2, "k2": 0.1}
        camera = {"model_type": "PINHOLE", "image_width": WIDTH, "image_height": HEIGHT}
        (tmp_path / f"{index}.yaml").write_text(yaml.safe_dump(camera | {"projection_parameters": values}))
        config[f"cam{index}_calib"] = f"{index}.yaml"
    (tmp_path / "vins.yaml").write_text(yaml.safe_dump(config))
    source = open_source(
        write_folders(tmp_path, ("cam0", "cam1"), photos[RAW][::step]), [tmp_path / "vins.yaml"]
    )
    assert_reads(source, RAW, photos)
    assert np.allclose([source.calibration.T_body_left, source.calibration.imu.T_left_imu], np.eye(4))


def test_an_unnamed_lens_model_is_taken_only_on_evidence(tmp_path, photos, caplog):
    turned = {"R": np.eye(3), "T": -SHIFT[:3, 3], "D1": [0.2, 0.1, 0, 0], "D2": [0.2, 0.1, 0, 0]}
    np.savez(file := tmp_path / "stereo.npz", K1=RAW.left.lens.matrix, K2=RAW.right.lens.matrix, **turned)
    source = open_source(write_folders(tmp_path, ("left", "right"), photos[RAW]), [file])
    assert type(source.calibration.left.lens) is lenses.RadialTangential and "is plumb_bob" in caplog.text
    with pytest.raises(SlamError, match="Four distortion coefficients"):
        open_source(write_bag(tmp_path / "a.bag", ("/left", "/right"), [0 * photos[RAW][0]] * 2), [file])


def realsense_bag(path, pair, stream="Infrared", model="Brown Conrady", tail=bytes(4), count=2):
    """Each pose takes points from the reference stream, here 2 cm to the right of the left camera."""
    streams = [f"/device_0/sensor_0/{stream}_{number + 1}" for number in range(count)]
    info = info_message(
        {**camera_info_fields(RECTIFIED)[0], "distortion_model": model, "r": [0] * 9, "p": [0] * 12}
    )
    others = [(f"{name}/info/camera_info", "sensor_msgs/msg/CameraInfo", info) for name in streams]
    for name, x in zip(["/device_0/sensor_2/Gyro_0", *streams], (0.015, 0.02, -0.08), strict=False):
        others.append(
            (f"{name}/tf/0", "geometry_msgs/msg/Transform", struct.pack("<7d", x, 0, 0, 0, 0, 0, 1))
        )
    return write_bag(path, [f"{name}/image/data" for name in streams], pair, others, tail)


@pytest.mark.parametrize("tail", [b"", bytes(4)], ids=["older", "with depth units"])
def test_a_bag_of_the_realsense_viewer_needs_no_option(tmp_path, photos, caplog, tail):
    source = open_source(realsense_bag(tmp_path / "a.bag", photos[RECTIFIED], tail=tail))
    assert_reads(source, RECTIFIED, photos)
    assert len(list(source)) == 2 and not caplog.text
    assert np.allclose(source.calibration.imu.T_left_imu[:3, 3], (0.005, 0, 0))


def test_other_realsense_recordings(tmp_path, photos):
    source = open_source(realsense_bag(tmp_path / "t265.bag", photos[RAW], "Fisheye", "Kannala Brandt4"))
    assert type(source.calibration.left.lens) is lenses.Equidistant
    with pytest.raises(SlamError, match="turn on both Infrared 1 and Infrared 2"):
        open_source(realsense_bag(tmp_path / "one.bag", photos[RAW], count=1))
