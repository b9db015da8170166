import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.io.sources import open_source

MS = 10**6
STAMPS = [1403636584763555584 + 50 * MS * n for n in range(5)]
SENSOR = """T_BS: {{cols: 4, rows: 4, data: [1, 0, 0, {x}, 0, 1, 0, 0, 0, 0, 1, 0.2, 0, 0, 0, 1]}}
resolution: [48, 32]
camera_model: pinhole
intrinsics: [40, 40, 24, 16]
distortion_model: radial-tangential
distortion_coefficients: [-0.2, 0.05, 0, 2e-05]
"""
CAMCHAIN = """cam{index}:
  T_cam_imu: [[1, 0, 0, {x}], [0, 1, 0, 0], [0, 0, 1, -0.2], [0, 0, 0, 1]]
  T_cn_cnm1: [[1, 0, 0, -0.1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
  resolution: [48, 32]
  camera_model: pinhole
  intrinsics: [40, 40, 24, 16]
  distortion_model: equidistant
  distortion_coeffs: [0.003, 0, 0, 0]
"""


def write_index(camera, stamps, form="{0},{0}.png\n", encoding="utf-8"):
    (camera / "data.csv").write_bytes(
        ("#timestamp [ns],filename\n" + "".join(map(form.format, stamps))).encode(encoding)
    )


def write_truth(folder, offsets_ms):
    """The body moves along x at 1 m/s."""
    folder.mkdir(exist_ok=True)
    (folder / "data.csv").write_text(
        "".join(f"{STAMPS[0] + ms * MS},{ms / 1000},0,0,1,0,0,0\n" for ms in offsets_ms)
    )


@pytest.fixture(scope="module")
def original(tmp_path_factory, write_images):
    folder = tmp_path_factory.mktemp("euroc") / "mav0"
    for side in (0, 1):
        write_images(folder / f"cam{side}" / "data", side, [f"{stamp}.png" for stamp in STAMPS])
        write_index(folder / f"cam{side}", STAMPS)
        (folder / f"cam{side}" / "sensor.yaml").write_text(SENSOR.format(x=0.1 * side))
    write_truth(folder / "state_groundtruth_estimate0", range(-3, 210, 8))
    return folder


@pytest.fixture
def mav0(original, tmp_path):
    return shutil.copytree(original, tmp_path / "vol d'été" / "mav0")


@pytest.mark.parametrize(
    "level", [".", "..", "../..", "cam0", "cam1/data", "cam0/data.csv", "state_groundtruth_estimate0"]
)
def test_any_level_gives_the_frames_and_the_truth_of_the_camera(mav0, frames_of, level):
    source = open_source((mav0 / level).resolve())
    assert frames_of(source) == [0, 1, 2, 3, 4]
    assert [frame.stamp_ns for frame in source] == source.truth.stamps_ns.tolist() == STAMPS
    np.testing.assert_allclose(
        source.truth.poses[:, :3, 3], [[0.05 * n, 0, 0.2] for n in range(5)], atol=1e-9
    )


def test_truth_is_not_made_up_in_its_gaps_or_beyond_its_ends(mav0):
    write_truth(mav0 / "state_groundtruth_estimate0", [20, 45, 55, 180, 205])
    assert open_source(mav0).truth.stamps_ns.tolist() == [STAMPS[1], STAMPS[4]]


def test_an_index_may_list_absent_images_and_omit_present_ones(mav0, frames_of, caplog):
    (mav0 / "cam0" / "data" / f"{STAMPS[1]}.png").unlink()
    write_index(mav0 / "cam1", STAMPS[:3] + STAMPS[4:])
    assert frames_of(open_source(mav0)) == [0, 2, 4]
    assert f"Listed in data.csv, but missing: {mav0}/cam0/data/{STAMPS[1]}.png" in caplog.text
    assert f"does not list them: {mav0}/cam1/data/{STAMPS[3]}.png" in caplog.text


def test_without_an_index_the_names_are_the_stamps(mav0):
    (mav0 / "cam1" / "data.csv").unlink()
    assert open_source(mav0).stamps_ns.tolist() == STAMPS


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    st.permutations(STAMPS),
    st.sampled_from(
        ["{0},{0}.png\r\n", "{0}\t{0}.png\n\n", '"{0}";"{0}.png"\n', "{0} ,  data\\{0}.jpg # moved\n"]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_order_and_spelling_of_an_index_do_not_matter(original, frames_of, stamps, form, encoding):
    write_index(original / "cam1", stamps, form, encoding)
    assert frames_of(open_source(original)) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("{0:.5E},{0}.png\n", "line 2: .*not a whole number of nanoseconds"),
        ("{0}\n", "line 2: a line needs a stamp"),
        ("7,{0}.png\n", "line 3: .* has the same stamp"),
        ("{0},other.png\n", "lists none of the images"),
    ],
)
def test_a_doubtful_index_is_refused(mav0, form, message):
    write_index(mav0 / "cam0", STAMPS, form)
    with pytest.raises(SlamError, match=f"cam0/data.csv.*{message}"):
        open_source(mav0)


def test_tum_vi_has_its_calibration_and_truth_elsewhere(mav0):
    for side in (0, 1):
        (mav0 / f"cam{side}" / "sensor.yaml").unlink()
    (mav0 / "state_groundtruth_estimate0").rename(mav0 / "mocap0")
    with pytest.raises(SlamError, match=r"sensor.yaml does not exist.*--calib"):
        open_source(mav0)
    for side in (0, 1):
        (mav0.parent / "dso" / f"cam{side}" / "images").mkdir(parents=True)
    (mav0.parent / "dso" / "camchain.yaml").write_text(
        "".join(CAMCHAIN.format(index=n, x=-0.1 * n) for n in (0, 1))
    )
    source = open_source(mav0.parent)
    assert source.calibration.left.lens.model == "equidistant"
    np.testing.assert_allclose(source.truth.poses[1, :3, 3], [0.05, 0, 0.2], atol=1e-9)


def test_damaged_and_odd_images_are_skipped_in_place(mav0, write_images, frames_of, caplog):
    (mav0 / "cam1" / "data" / f"{STAMPS[0]}.png").write_bytes(b"")
    (mav0 / "cam0" / "data" / f"{STAMPS[3]}.png").write_bytes(b"P5 2 2 255 abcd")
    source = open_source(mav0)
    assert [(stamp, frame is None) for stamp, frame in source.read()] == [
        (STAMPS[n], n in (0, 3)) for n in range(5)
    ]
    assert frames_of(source) == [1, 2, 4]
    assert f"Pair 0 is skipped. {mav0}/cam1/data/{STAMPS[0]}.png is damaged" in caplog.text
    assert "Pair 3 is skipped. Its images are 2×2 uint8 and 48×32 uint8" in caplog.text


def write_imu(path, separator):
    rows = [separator.join(map(str, [stamp, 0.1, 0.2, 0.3, 0, 0, 9.8])) for stamp in STAMPS]
    path.parent.mkdir(exist_ok=True)
    path.write_text("# timestamp[ns] w.x w.y w.z a.x a.y a.z\n" + "\n".join(rows))


def assert_has_imu(source, position):
    samples, imu = source.imu_samples, source.calibration.imu
    assert samples.stamps_ns.tolist() == STAMPS
    assert [*samples.angular_velocity[4], *samples.acceleration[4]] == [0.1, 0.2, 0.3, 0, 0, 9.8]
    assert np.allclose(imu.T_left_imu[:3, 3], position) and imu.gyroscope_noise_density == 1.6e-4


def test_the_imu_is_read_with_its_own_mount_and_its_faults_cost_no_run(mav0, calib, caplog):
    assert open_source(mav0).imu_samples is None and open_source(mav0).calibration.imu is None
    write_imu(mav0 / "imu0" / "data.csv", ",")
    mount = SENSOR.format(x=0.05).partition("\n")[0]
    (mav0 / "imu0" / "sensor.yaml").write_text(f"{mount}\ngyroscope_noise_density: 1.6e-4")
    assert_has_imu(open_source(mav0), (0.05, 0, 0))
    assert_has_imu(open_source(mav0, [calib]), (0.05, 0, 0))
    assert not caplog.text
    (mav0 / "imu0" / "data.csv").write_text("5,0,0,0,0,0,9\n6,0,0,0,0,9\n")
    (mav0 / "imu0" / "sensor.yaml").write_text("gyroscope_noise_density: low")
    source = open_source(mav0)
    assert source.imu_samples is None and source.calibration.imu is None and len(source) == 5
    assert "line 2: 6 values, but 7" in caplog.text and "The IMU's calibration is left out" in caplog.text


@pytest.mark.parametrize("names", [STAMPS, range(5)], ids=["by stamp", "by number"])
def test_tum_vi_as_exported_for_dso_and_as_unpacked(mav0, write_images, frames_of, caplog, names):
    dso = mav0.parent / "dso"
    for side in (0, 1):
        write_images(dso / f"cam{side}" / "images", side, [f"{name}.png" for name in names])
        write_images(dso / f"cam{side}", side, ["vignette.png"])
        times = [
            f"{name} {stamp // 10**9}.{stamp % 10**9:09d} 1.4"
            for name, stamp in zip(names, STAMPS, strict=True)
        ]
        (dso / f"cam{side}" / "times.txt").write_text("# filename timestamp[s]\n" + "\n".join(times))
        (mav0 / f"cam{side}" / "sensor.yaml").unlink()
    (dso / "camchain.yaml").write_text("".join(CAMCHAIN.format(index=n, x=-0.1 * n) for n in (0, 1)))
    (dso / "imu_config.yaml").write_text("gyroscope_noise_density: 0.00016")
    shutil.copy(mav0 / "state_groundtruth_estimate0" / "data.csv", dso / "gt_imu.csv")
    write_imu(dso / "imu.txt", " ")
    write_imu(mav0 / "imu0" / "data.csv", ",")
    for path, chosen in ((dso, dso), (dso / "cam0" / "images", dso), (mav0.parent, mav0)):
        source = open_source(path)
        assert source.name.endswith(str(chosen)) and frames_of(source) == [0, 1, 2, 3, 4]
        assert source.stamps_ns.tolist() == STAMPS and np.allclose(
            source.truth.poses[2, :3, 3], (0.1, 0, 0.2)
        )
        assert_has_imu(source, (0, 0, -0.2))
    assert not caplog.text


def test_the_real_dso_export(shared_data):
    source = open_source(shared_data / "tumvi_dso")
    assert len(list(source)) == len(source.truth.poses) == 3 and len(source.imu_samples) == 599
    assert source.calibration.imu.accelerometer_noise_density == 0.0028
