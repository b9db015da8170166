"""One rig, as other SLAM systems, camera makers and ROS's calibrator write it, must come back from each."""

import io
import json
import re
import tarfile

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.io.calibration import archives, read_calibration

SIZE = (1280, 720)
PINHOLES = [700.0, 699.5, 640.5, 361.0], [701.0, 700.25, 652.0, 355.5]
D = np.array([[-0.17, 0.03, 2e-04, -1e-04], [-0.16, 0.02, -3e-04, 5e-05]])
K = [np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) for fx, fy, cx, cy in PINHOLES]
T_LEFT_RIGHT = se3.exp(np.array([0.12, 0.002, -0.001, 0.014, -0.004, 0.003]))
T_IMU_LEFT = se3.exp(np.array([0.01, 0.02, 0.03, 0.4, -0.5, 1.5]))
R, T = np.hsplit(se3.inverse(T_LEFT_RIGHT)[:3], [3])
R1, R2, P1, P2, *_ = cv2.stereoRectify(K[0], D[0], K[1], D[1], SIZE, R.copy(), T.copy())
VIEW, BASELINE_M = P1[[0, 1, 0, 1], [0, 1, 2, 2]], -P2[0, 3] / P2[0, 0]
SIDES = list(enumerate(("LEFT", "RIGHT")))


def keys(names, values, form="{}: {!r}\n"):
    return "".join(map(form.format, names.split(), np.ravel(values).tolist()))


def matrix(name, values):
    """Without a space after `data:`, as in ORB-SLAM2's own file."""
    return f"{name}: !!opencv-matrix\n   dt: d\n   data:{np.ravel(values).tolist()}\n"


def orb_pair(first, pose, kind="PinHole", distortion="k1 k2 p1 p2"):
    text = f'%YAML:1.0\nCamera.type: "{kind}"\nCamera.width: 1280\nCamera.height: 720\n'
    for i, camera in enumerate((first, "Camera2")):
        text += keys(f"fx fy cx cy {distortion}", [*PINHOLES[i], *D[i]], camera + ".{}: {!r}\n")
    return text + matrix(pose, T_LEFT_RIGHT[: 3 if pose == "Tlr" else 4])


def camodocal(i, model="PINHOLE", projection="fx fy cx cy", distortion="k1 k2 p1 p2"):
    form = "   {}: {!r}\n"
    return (
        f"%YAML:1.0\n---\nmodel_type: {model}\nimage_width: 1280\nimage_height: 720\ndistortion_parameters:\n"
        f"{keys(distortion, D[i], form)}projection_parameters:\n{keys(projection, PINHOLES[i], form)}"
    )


def ost(i, coefficients=5):
    blocks = {"camera matrix": K[i], "distortion": [[*D[i], 0][:coefficients]]}
    blocks |= {"rectification": (R1, R2)[i], "projection": (P1, P2)[i]}
    text = "# oST version 5.0 parameters\n\n[image]\n\nwidth\n1280\n\nheight\n720\n\n"
    text += f"[narrow_stereo/{SIDES[i][1].lower()}]\n"
    for name, rows in blocks.items():
        text += f"\n{name}\n" + "".join(" ".join(f"{value:.12f}" for value in row) + "\n" for row in rows)
    return text


def depthai(sockets=(1, 2), kind=0, tail=(0,) * 10):
    """The links run from the left camera over the right one to the colour one, on which the IMU hangs."""

    def link(T_next_this, socket):
        translation = dict(zip("xyz", 100 * T_next_this[:3, 3], strict=True))
        return {
            "toCameraSocket": socket,
            "rotationMatrix": T_next_this[:3, :3].tolist(),
            "translation": translation,
        }

    T_colour_right = se3.exp(np.array([0.04, 0, 0, 0.01, 0.02, 0]))
    links = link(se3.inverse(T_LEFT_RIGHT), 2), link(T_colour_right, 0)
    common = {"cameraType": kind, "width": 1280, "height": 720}
    cameras = [
        [
            i + 1,
            common
            | {"intrinsicMatrix": K[i].tolist(), "distortionCoeff": [*D[i], *tail], "extrinsics": links[i]},
        ]
        for i in (1, 0)
    ]
    stereo = {
        "leftCameraSocket": sockets[0],
        "rightCameraSocket": sockets[1],
        "rectifiedRotationLeft": R1.tolist(),
    }
    imu = link(T_colour_right @ se3.inverse(T_IMU_LEFT @ T_LEFT_RIGHT), 0)
    return json.dumps(
        {"cameraData": cameras, "stereoRectificationData": stereo, "imuExtrinsics": imu}, indent=1
    )


def zed(mode="HD", scale=1):
    return "".join(
        f"[{side}_CAM_{mode}]\n"
        + keys("fx fy cx cy k1 k2 p1 p2", [*np.multiply(scale, PINHOLES[i]), *D[i]], INI)
        for i, side in SIDES
    )


INI = "{}={!r}\n"
ZED_STEREO = "[STEREO]\n" + keys(
    "Baseline TY TZ RX_HD CV_HD RZ_HD", [*T.ravel() * (-1000, 1000, 1000), *cv2.Rodrigues(R)[0].ravel()], INI
)
ORB_VIEW = "%YAML:1.0\n" + keys("fx fy cx cy width height bf", [*VIEW, *SIZE, -P2[0, 3]], "Camera.{}: {!r}\n")
ORB_RAW = "".join(
    matrix(f"{side}.{name}", pair[i])
    for i, side in SIDES
    for name, pair in {"K": K, "D": D, "R": (R1, R2), "P": (P1, P2)}.items()
)
NOISE = keys("NoiseGyro NoiseAcc GyroWalk AccWalk", [1e-4, 2e-3, 3e-5, 4e-3], "IMU.{}: {!r}\n")
STELLA_VIEW = "Camera:\n  setup: stereo\n" + keys(
    "fx fy cx cy cols rows focal_x_baseline", [*VIEW, *SIZE, -P2[0, 3]], "  {}: {!r}\n"
)
STELLA_RAW = "StereoRectifier:\n" + "".join(
    f"  {name}_{side.lower()}: {pair[i].ravel().tolist()}\n"
    for i, side in SIDES
    for name, pair in {"K": K, "D": D, "R": (R1, R2)}.items()
)
VINS = '%YAML:1.0\nimu: 1\ntd: 0.004\ncam0_calib: "1.txt"\ncam1_calib: "2.txt"\n'
VINS += matrix("body_T_cam0", T_IMU_LEFT) + matrix("body_T_cam1", T_IMU_LEFT @ T_LEFT_RIGHT)
FORMATS = {
    "orb-slam2": [ORB_VIEW + ORB_RAW],
    "orb-slam3 0.4": [ORB_VIEW + ORB_RAW + matrix("Tbc", T_IMU_LEFT)],
    "orb-slam3": [orb_pair("Camera1", "Stereo.T_c1_c2") + matrix("IMU.T_b_c1", T_IMU_LEFT) + NOISE],
    "stella": [STELLA_VIEW + STELLA_RAW],
    "openvslam": [
        STELLA_VIEW.replace("Camera:\n", "").replace("  ", "Camera.")
        + STELLA_RAW.replace("StereoRectifier:\n", "").replace("  ", "StereoRectifier.")
    ],
    "vins": [VINS, camodocal(0), camodocal(1)],
    "zed": [zed("VGA", 0.5) + zed() + ZED_STEREO],
    "zed quoted": [re.sub("=(.*)", r'="\1"', zed() + ZED_STEREO)],
    "depthai": [depthai()],
    "ost": [ost(0) + ost(1)],
    "ost apart": [ost(0), ost(1)],
}
WITH_IMU = ("orb-slam3 0.4", "orb-slam3", "vins", "depthai")
SAVED = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "comments": lambda text: ("# rig 2\n" + text.replace("\n", "  # étalonné\n# x: 1\n")).encode("cp1252"),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("foreign")

    def read(texts, save=str.encode, image_size=SIZE, given=None, **options):
        paths = [folder / f"{index}.txt" for index in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(save(text))
        return read_calibration(paths[:given], image_size=image_size, **options)

    return read


def assert_is_the_rig(calibration, model=lenses.RadialTangential):
    for i, camera in enumerate((calibration.left, calibration.right)):
        assert camera.size == SIZE and type(camera.lens) is model
        assert np.allclose(camera.lens.matrix, K[i]) and np.allclose(camera.lens.coefficients[:4], D[i])
    assert np.allclose(calibration.T_left_right, T_LEFT_RIGHT)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_rig_however_it_was_saved(read, name, saved, caplog):
    calibration = read(FORMATS[name], SAVED[saved])
    assert_is_the_rig(calibration)
    assert (calibration.imu is not None) == (name in WITH_IMU) and not caplog.text
    assert name not in WITH_IMU or np.allclose(T_IMU_LEFT @ calibration.imu.T_left_imu, np.eye(4))


def test_the_imus_noise_and_delay_are_kept(read):
    assert list(vars(read(FORMATS["orb-slam3"]).imu).values())[1:] == [1e-4, 3e-5, 2e-3, 4e-3, None]
    assert read(FORMATS["vins"]).imu.time_offset_s == 0.004
    without = read([VINS.replace("imu: 1", "imu: 0"), camodocal(0), camodocal(1)])
    assert without.imu is None and without.T_body_left is None


@pytest.mark.parametrize(
    "texts",
    [
        [orb_pair("Camera1", "Stereo.T_c1_c2", "KannalaBrandt8", "k1 k2 k3 k4")],
        [orb_pair("Camera", "Tlr", "KannalaBrandt8", "k1 k2 k3 k4") + "Camera.bf: 19.3\n"],
        [STELLA_VIEW + STELLA_RAW + "  model: fisheye\n"],
        [VINS, *(camodocal(i, "KANNALA_BRANDT", "mu mv u0 v0", "k2 k3 k4 k5") for i in (0, 1))],
        [zed().replace("p1", "k3").replace("p2", "k4") + ZED_STEREO],
        [depthai(kind=1)],
        [ost(1, 4) + ost(0, 4)],
    ],
    ids=["orb-slam3", "orb-slam3 0.4", "stella", "vins", "zed", "depthai", "ost"],
)
def test_fisheyes(read, texts):
    assert_is_the_rig(read(texts), lenses.Equidistant)


def test_richer_lens_models(read):
    mei = [camodocal(i, "MEI", "gamma1 gamma2 u0 v0") + "mirror_parameters:\n   xi: 1.5\n" for i in (0, 1)]
    assert read([VINS, *mei]).right.lens.coefficients == (1.5, *D[1])
    finer = "".join(f"[{side}_DISTO]\n" + keys("k1 k2 k3 k4 k5 k6 p1 p2", range(8), INI) for _, side in SIDES)
    assert read([zed() + finer + ZED_STEREO]).left.lens.coefficients == (0, 1, 6, 7, 2, 3, 4, 5)
    assert_is_the_rig(read([depthai(tail=(0,) * 8 + (0.003, -0.002))]), lenses.ThinPrism)


@pytest.mark.parametrize(
    ("text", "rectified"),
    [
        (ORB_VIEW, None),
        (
            ORB_VIEW.replace("Camera.f", "Camera1.f").replace("Camera.c", "Camera1.c")
            + f"Stereo.b: {BASELINE_M}",
            None,
        ),
        (STELLA_VIEW, None),
        *((FORMATS[name][0], True) for name in ("orb-slam2", "stella", "ost", "depthai")),
    ],
    ids=["orb-slam2", "orb-slam3", "stella", "orb-slam2 both", "stella both", "ost", "depthai"],
)
def test_rectified_images(read, text, rectified):
    calibration = read([text], rectified=rectified)
    assert calibration.is_rectified and calibration.baseline_m == pytest.approx(BASELINE_M)
    assert np.allclose(calibration.left.lens.matrix, K[1] if "cameraData" in text else P1[:, :3])
    assert np.allclose(calibration.R_optical_left, R1.T if rectified else np.eye(3))


def test_the_image_size_chooses_or_adapts_the_resolution(read, caplog):
    assert read(FORMATS["zed"], image_size=(672, 376)).left.lens.fx == 350
    lens = read([depthai()], image_size=(640, 300)).left.lens
    assert (lens.fx, lens.cx, lens.cy) == (350, 320.25, 150.5) and "scaled and cut" in caplog.text
    assert read([ORB_VIEW], image_size=(1266, 714)).left.size == (1266, 714)
    assert "states 1280×720, but the images are 1266×714" in caplog.text
    for texts, cause in ((FORMATS["zed"], r"1280×720 \(HD\), 672×376"), ([ORB_VIEW], "another resolution")):
        with pytest.raises(SlamError, match=cause):
            read(texts, image_size=(640, 360))


def test_sockets_that_a_tool_wrote_as_floats(read):
    assert_is_the_rig(read([json.dumps(json.loads(depthai(), parse_int=float))]))


def test_doubts_are_said(read, caplog):
    assert_is_the_rig(read([depthai(sockets=(2, 1))]))
    assert "The second camera of" in caplog.text
    assert read([ORB_VIEW.replace(repr(float(-P2[0, 3])), "200") + ORB_RAW]).baseline_m == pytest.approx(
        200 / VIEW[0]
    )
    assert "but RIGHT.P one of 0.12 m" in caplog.text
    read(FORMATS["zed"], cameras=(2, 3))
    assert "no cameras to choose from" in caplog.text


def test_vins_finds_its_camera_files(read):
    assert_is_the_rig(read(FORMATS["vins"], given=1))
    assert_is_the_rig(read([VINS.replace("1.txt", "/home/me/1.txt"), *FORMATS["vins"][1:]], given=1))


def pack(path, members):
    with tarfile.open(path, "w:gz") as archive:
        for name, text in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(text)
            archive.addfile(info, io.BytesIO(text.encode()))
    return path


def test_the_calibrators_archive_and_its_limits(tmp_path, monkeypatch):
    path = pack(
        tmp_path / "calibrationdata.tar.gz", {"left-0000.png": "x" * 9000, "ost.txt": ost(0) + ost(1)}
    )
    assert_is_the_rig(read_calibration(path))
    for limit, value in (("MAX_TAR_BYTES", 8000), ("MAX_TAR_MEMBERS", 1), ("MAX_YAML_BYTES", 100)):
        with monkeypatch.context() as patch, pytest.raises(SlamError, match="over the limit"):
            patch.setattr(archives, limit, value)
            read_calibration(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(SlamError, match=r"tar.gz: The archive cannot be read"):
        read_calibration(path)
    with pytest.raises(SlamError, match=r"holds no ost\.txt"):
        read_calibration(pack(path, {"notes.txt": "x"}))


@pytest.mark.parametrize(
    "names",
    [
        "K1 D1 K2 D2 R T",
        "mtxL distL mtxR distR R T",
        "K0 D0 K1 D1 R t",
        "left_camera_matrix dist_left M2 D_RIGHT rot trans",
    ],
)
def test_opencvs_matrices_in_an_npz(tmp_path, names):
    arrays = dict(zip(names.split(), (K[0], [*D[0], 0], K[1], [*D[1], 0], R, T / 0.025), strict=True))
    np.savez(tmp_path / "stereo.npz", **arrays, notes=np.array(None))
    (tmp_path / "unit.yaml").write_text("length_unit: 25 mm")
    assert_is_the_rig(read_calibration([tmp_path / "stereo.npz", tmp_path / "unit.yaml"], image_size=SIZE))
    np.savez(tmp_path / "stereo.npz", mtx=K[0], rvecs=T)
    with pytest.raises(SlamError, match="no calibration in a known format: its arrays are mtx, rvecs"):
        read_calibration(tmp_path / "stereo.npz")


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ([ORB_VIEW.replace("Camera.bf", "Camera.fps")], "monocular or RGB-D"),
        ([ORB_VIEW + "DepthMapFactor: 5000\n"], "monocular or RGB-D"),
        ([STELLA_VIEW.replace("stereo", "monocular")], "monocular or RGB-D"),
        ([STELLA_VIEW + "  model: equirectangular\n"], "'equirectangular' is not supported"),
        ([VINS.replace("1.txt", "absent.yaml")], "names the camera file absent.yaml"),
        ([VINS, camodocal(0, "SCARAMUZZA"), camodocal(1)], "'SCARAMUZZA' is not supported"),
        ([camodocal(0), camodocal(1)], "Give VINS-Fusion's configuration"),
        ([ost(0)], "describes one camera"),
        ([zed() + ZED_STEREO.replace(".", ",")], "decimal points"),
        ([zed() + zed() + ZED_STEREO], "Line 19 .* repeats"),
        ([ORB_VIEW + "Camera.fps: [20\n"], "not valid YAML"),
        ([ORB_VIEW + " " * 2**22], "larger than the limit"),
        (["%YAML:1.0\nrate: 1\nrate: 2\n"], "no calibration in a known format"),
        ([" ".join(map(str, range(256)))], "no calibration in a known format"),
        *(
            ([text], "no calibration in a known format")
            for text in (
                "[camera]\nfocal = 3\n",
                "a: b: c",
                "<html><p>",
                "\x80\x04\0\0pickle",
                '{"a": ',
                "1,2,3",
            )
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named_and_unknown_kinds_are_not_called_faulty(read, texts, cause):
    with pytest.raises(SlamError, match=f"0.txt.*{cause}"):
        read(texts)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.randoms(use_true_random=True))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, random):
    texts = list(random.choice(list(FORMATS.values())))
    which = random.randrange(len(texts))
    tokens = re.findall(random.choice([r"\[[^][]*\]|", ""]) + r"[-\w.]+|\s+|.", texts[which])
    place, length = random.randrange(len(tokens)), random.choice([1, 1, 1, 2, 5, 10**6])
    junk = random.choice(
        ["", "0", "-1", "1e999", "1e11", ".nan", "null", "true", "x", "[]", "{}", "[[1], 2]", "\n"]
    )
    texts[which] = "".join([*tokens[:place], junk, *tokens[place + length :]])
    try:
        calibration = read(texts, rectified=random.choice([None, True]))
    except SlamError as error:
        assert ".txt" in str(error)
    else:
        assert np.isfinite(calibration.rectifying_rotations()).all()
