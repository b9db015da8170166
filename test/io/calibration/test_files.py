"""One rig, written in every format by this file's own code, must come back from each."""

import json
import re

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.calibration import read_calibration

SIZE = (752, 480)
INTRINSICS = [458.0, 457.25, 367.5, 248.0], [456.0, 455.5, 380.0, 255.25]
DISTORTIONS = [-0.28, 0.07, 2e-05, -0.0001], [-0.27, 0.06, 0.0002, 3e-05]
MATRICES = [np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) for fx, fy, cx, cy in INTRINSICS]
T_LEFT_RIGHT = se3.exp(np.array([0.11, 0.002, -0.001, 0.014, -0.004, 0.003]))
T_RIGHT_LEFT = se3.inverse(T_LEFT_RIGHT)
T_BODY_LEFT = se3.exp(np.array([0.1, 0.2, 0.3, 0.4, -0.5, 1.5]))
T_BODY = T_BODY_LEFT, T_BODY_LEFT @ T_LEFT_RIGHT
R1, R2, P1, P2, *_ = cv2.stereoRectify(
    *(MATRICES[0], np.array(DISTORTIONS[0]), MATRICES[1], np.array(DISTORTIONS[1])),
    *(SIZE, T_RIGHT_LEFT[:3, :3].copy(), T_RIGHT_LEFT[:3, 3:].copy()),
)


def dump(tree):
    return yaml.safe_dump(tree, default_flow_style=None)


def data(matrix):
    return {"data": np.ravel(matrix).tolist()}


def line(values):
    return " ".join(map(repr, np.ravel(values).tolist())) + "\n"


def kalibr_camera(side, **more):
    model = {"camera_model": "pinhole", "distortion_model": "radtan", "resolution": list(SIZE)}
    return {**model, "intrinsics": INTRINSICS[side], "distortion_coeffs": DISTORTIONS[side], **more}


def ros(side):
    return dump(
        {
            "image_width": SIZE[0],
            "image_height": SIZE[1],
            "distortion_model": "plumb_bob",
            "camera_matrix": data(MATRICES[side]),
            "distortion_coefficients": data(DISTORTIONS[side]),
            "rectification_matrix": data((R1, R2)[side]),
            "projection_matrix": data((P1, P2)[side]),
        }
    )


def opencv(suffix, scale=1, **changes):
    entries = {"M1": MATRICES[0], "M2": MATRICES[1], "R": T_RIGHT_LEFT[:3, :3], "P1": P1, "P2": P2}
    entries |= {f"D{side + 1}": np.array([[*DISTORTIONS[side], 0]]) for side in (0, 1)}
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    for key, value in (entries | {"T": T_RIGHT_LEFT[:3, 3:] * scale} | changes).items():
        storage.write(key, value)
    return storage.releaseAndGetString()


def basalt():
    names = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
    values = [dict(zip(names, INTRINSICS[i] + DISTORTIONS[i] + [0.0] * 4, strict=True)) for i in (0, 1)]
    names = ("px", "py", "pz", "qx", "qy", "qz", "qw")
    poses = [dict(zip(names, [*T[:3, 3], *se3.to_quaternion(T)], strict=True)) for T in T_BODY]
    models = [{"camera_type": "pinhole-radtan8", "intrinsics": each} for each in values]
    return json.dumps(
        {"value0": {"T_imu_cam": poses, "intrinsics": models, "resolution": [SIZE] * 2}}, indent=2
    )


def kitti_raw():
    return "calib_time: 09-Jan-2012 13:57:47\n" + "".join(
        f"S_0{i}: {line(SIZE)}K_0{i}: {line(MATRICES[i])}D_0{i}: {line([*DISTORTIONS[i], 0])}"
        f"R_0{i}: {line(T[:3, :3])}T_0{i}: {line(T[:3, 3])}"
        f"S_rect_0{i}: 700 400\nR_rect_0{i}: {line(R)}P_rect_0{i}: {line(P)}"
        for i, (T, R, P) in enumerate([(np.eye(4), R1, P1), (T_RIGHT_LEFT, R2, P2)])
    )


FORMATS = {
    "ros": [ros(0), ros(1)],
    "kalibr": [dump({"cam0": kalibr_camera(0), "cam1": kalibr_camera(1, T_cn_cnm1=T_RIGHT_LEFT.tolist())})],
    "openvins": [dump({f"cam{i}": kalibr_camera(i, T_imu_cam=T_BODY[i].tolist()) for i in (0, 1)})],
    "euroc": [dump(kalibr_camera(i, T_BS=data(T_BODY[i]))) for i in (0, 1)],
    "opencv": [opencv(".yml")],
    "opencv-xml": [opencv(".xml")],
    "opencv-json": [opencv(".json")],
    "basalt": [basalt()],
    "kitti-raw": [kitti_raw()],
}
KITTI = f"P0: {line(P1)}P1: {line(P2)}"
SAVED = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "tabs": lambda text: text.replace(": ", ":\t").replace(", ", ",\t").encode(),
    "doubled spaces": lambda text: text.replace(" ", "  ").encode(),
    "integers": lambda text: re.sub(r"\.0\b", "", text).encode(),
    "bare exponents": lambda text: text.replace(".0e", "e").encode(),
    "comments": lambda text: (text if text[0] == "<" else text.replace("\n", "\n# étalonné\n")).encode(),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")

    def read(texts, save=str.encode, image_size=SIZE, **options):
        paths = [folder / f"camera {index}.txt" for index in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(save(text))
        return read_calibration(paths, image_size=image_size, **options)

    return read


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_rig_however_it_was_saved(read, name, saved):
    calibration = read(FORMATS[name], SAVED[saved])
    for side, camera in enumerate((calibration.left, calibration.right)):
        assert camera.size == SIZE
        assert np.allclose(camera.lens.matrix, MATRICES[side])
        assert np.allclose(camera.lens.coefficients[:5], [*DISTORTIONS[side], 0], atol=1e-12)
    assert np.allclose(calibration.T_left_right, T_LEFT_RIGHT)
    if name in ("euroc", "openvins", "basalt"):
        assert np.allclose(calibration.T_body_left, T_BODY_LEFT)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "texts",
    [
        [KITTI],
        [line(P1) + line(P2)],
        [KITTI.replace(":", "")],
        *map(FORMATS.get, ("ros", "opencv", "kitti-raw")),
    ],
    ids=["kitti", "no labels", "no colons", "ros", "opencv", "kitti-raw"],
)
def test_rectified_images_use_the_projection_matrices(read, texts, saved):
    calibration = read(texts, SAVED[saved], None, rectified=True)
    assert calibration.is_rectified
    assert np.allclose(calibration.left.lens.matrix, P1[:, :3])
    assert calibration.baseline_m == pytest.approx(se3.distance_m(T_LEFT_RIGHT))


def test_cameras_can_be_chosen_along_a_chain(read):
    link = kalibr_camera(1, T_cn_cnm1=T_RIGHT_LEFT.tolist())
    chain = dump({"cam0": kalibr_camera(0), "cam1": link, "cam2": link, "cam3": link})
    assert np.allclose(read([chain], cameras=(1, 3)).T_left_right, T_LEFT_RIGHT @ T_LEFT_RIGHT)


def test_the_imu_comes_with_kalibrs_and_basalts_files(read, caplog):
    noise = "imu0: {gyroscope_noise_density: 0.001, accelerometer_random_walk: 0.02}"
    chain = dump(
        {
            f"cam{i}": kalibr_camera(i, T_cam_imu=se3.inverse(T_BODY[i]).tolist(), timeshift_cam_imu=0.005)
            for i in (0, 1)
        }
    )
    more = '"gyro_noise_std": [0.001, 0.001, 0.001], "accel_bias_std": 0.02, "cam_time_offset_ns": 5000000, '
    for texts in ([chain, noise], [basalt().replace('"T_imu_cam"', more + '"T_imu_cam"')]):
        T_left_imu, *stated = vars(read(texts).imu).values()
        assert np.allclose(T_BODY_LEFT @ T_left_imu, np.eye(4)) and stated == [0.001, None, None, 0.02, 0.005]
    assert read([*FORMATS["kalibr"], noise]).imu is None and "camera 1.txt is not used" in caplog.text


def test_opencv_lengths_take_a_stated_unit(read):
    assert np.allclose(read([opencv(".yml", 1000), "length_unit: mm"]).T_left_right, T_LEFT_RIGHT)


def test_file_names_that_say_the_side_settle_the_order(tmp_path):
    for name, text in zip(("left.yaml", "right.yaml"), FORMATS["ros"], strict=True):
        (tmp_path / name).write_text(text)
    assert np.allclose(
        read_calibration([tmp_path / "right.yaml", tmp_path / "left.yaml"]).T_left_right, T_LEFT_RIGHT
    )


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ([ros(0)], "describes one camera"),
        ([ros(0), ros(0)], "baseline is zero"),
        (FORMATS["euroc"][::-1], "wrong sign"),
        ([ros(0), FORMATS["euroc"][1]], "one calibration"),
        ([ros(0).replace("plumb_bob", "fov"), ros(1)], "'fov' is not supported"),
        ([opencv(".yml", 1000)], "millimetres"),
        ([opencv(".yml", D1=np.array([DISTORTIONS[0]]))], "fit both cv::fisheye"),
        ([opencv(".yml", M1=MATRICES[0].T)], "row by row"),
        ([opencv(".yml", R=np.ones((3, 3)))], "no rotation"),
        ([opencv(".yml"), opencv(".yml", 2)], "disagree on 'T'"),
        ([opencv(".xml").replace("<opencv_storage", "<!DOCTYPE a><opencv_storage")], "DOCTYPE"),
        ([KITTI.replace(".", ",")], "decimal points"),
        ([KITTI + f"P1: {line(P1)}"], "twice"),
        ([KITTI.splitlines()[0]], "Cameras 0 and 1 are needed"),
        (["mode: slam"], "no calibration in a known format"),
        ([""], "empty"),
        ([basalt().replace("pinhole-radtan8", "")], "Name the lens model"),
        ([ros(0).replace("752", "640"), ros(1)], "another resolution"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_refused_with_file_and_cause(read, texts, cause):
    with pytest.raises(SlamError, match=f"camera 0.txt.*{cause}"):
        read(texts)


@settings(derandomize=True, deadline=None, max_examples=500, database=None)
@given(
    st.sampled_from([*FORMATS.values(), [KITTI]]),
    st.integers(0, 10**6),
    st.sampled_from([1, 1, 1, 2, 5, 10**6]),
    st.sampled_from(
        ["", "0", "-1", "1e999", "1e11", ".nan", "null", "true", "x", "[]", "{}", "[[1], 2]", "\n"]
    ),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, texts, place, length, replacement):
    tokens = re.findall(r"\[[^][]*\]|[-\w.]+|\s+|." if place % 3 == 0 else r"[-\w.]+|\s+|.", texts[-1])
    place %= len(tokens)
    try:
        calibration = read([*texts[:-1], "".join([*tokens[:place], replacement, *tokens[place + length :]])])
    except SlamError as error:
        assert "camera " in str(error)
    else:
        assert np.isfinite(calibration.rectifying_rotations()).all()
