from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io import trajectories
from semidense_slam.values import Trajectory

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
QUARTER_TURN = [[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]]  # about z, at (1, 2, 3)
STAMP_NS = 1403636583763560001
TUM = "1403636583.763560001 1 2 3 0 0 0.70710678 0.70710678\n"
EUROC = "1403636583763560001,1,2,3,0.70710678,0,0,0.70710678\n"
KITTI = "0 -1 0 1 1 0 0 2 0 0 1 3\n"
ORB_SLAM3 = "1403636583763560001.000000 1 2 3 0 0 0.70710678 0.70710678\n"
RTAB_MAP = TUM.replace("\n", " 17\n")
VINS = EUROC.replace("\n", ",0.1,0,0,\n")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("trajectories") / "poses.txt"


def read(path, content, encoding="utf-8"):
    path.write_bytes(content.encode(encoding))
    return trajectories.read_trajectory_and_format(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (TUM, "tum"),
        ("# timestamp tx ty tz qx qy qz qw\r\n\r\n" + TUM.replace(" ", "\t").replace("\n", "\r\n"), "tum"),
        ("t,x,y,z,qx,qy,qz,qw\n" + TUM.replace(" ", ","), "tum"),
        (EUROC, "euroc"),
        (EUROC.strip() + ",0" * 9, "euroc"),
        (
            "#timestamp, p_RS_R_x, p_RS_R_y, p_RS_R_z, q_RS_w [], q_RS_x []\n" + EUROC.replace(",", "  "),
            "euroc",
        ),
        (ORB_SLAM3, "tum"),
        (RTAB_MAP, "tum"),
        ("#timestamp x y z qx qy qz qw id\r\n\r\n" + RTAB_MAP, "tum"),
        ("# timestamp(s) tx ty tz qx qy qz qw Pr11 Pr12\n" + TUM.strip() + " 0.1 0.2", "tum"),
        (VINS, "euroc"),
        (VINS.replace(",", "\t"), "euroc"),
        (KITTI, "kitti"),
        ("\n# run 2\n  " + KITTI.replace(" ", "  ").replace("3", "300e-02") + "\n\n", "kitti"),
    ],
)
def test_every_format_gives_the_same_pose(path, content, kind, encoding):
    trajectory, detected = read(path, content, encoding)
    assert detected == kind
    assert trajectory.stamps_ns.tolist() == [0 if kind == "kitti" else STAMP_NS]
    np.testing.assert_allclose(trajectory.poses, [QUARTER_TURN], atol=1e-8)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "holds no poses"),
        ("1 2 3\n", "line 1: 3 values"),
        (TUM.strip() + " 0.5 0.5", "line 1: 10 values, which is no known format"),
        (TUM + TUM[:30], "line 2: 6 values, but line 1 has 8"),
        (TUM.replace(".", ","), "line 1: .*decimal point"),
        (TUM + "1 1 2 3 0 0 0 0\n", "line 2: this is not a rigid pose"),
        (KITTI + "1 2 3 4 5 6 7 8 9 1 2 3\n", "line 2: this is not a rigid pose"),
        (KITTI.replace("-1", "1"), "line 1: this is not a rigid pose"),
        (EUROC.replace(",", " "), "mixes the TUM and EuRoC formats"),
        ("# t x y z qw qx qy qz\n" + TUM, "mixes the TUM and EuRoC formats"),
        ("t,x,y,z,qx,qy,qz,qw\n" + EUROC, "mixes the TUM and EuRoC formats"),
        (TUM.strip() + " 0" * 9, "line 1: .*whole number of nanoseconds"),
        ("1.40364E+18" + EUROC[19:], "line 1: .*whole number of nanoseconds"),
    ],
)
def test_what_could_be_misread_is_refused(path, content, message):
    with pytest.raises(SlamError, match=f"poses.txt.*{message}"):
        read(path, content)


twists = st.lists(st.floats(-10, 10), min_size=6, max_size=6)


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 2**61), twists), min_size=1, max_size=4),
    st.sampled_from(["tum", "euroc", "kitti"]),
)
def test_what_is_written_comes_back(path, rows, kind):
    written = Trajectory(
        np.array([row[0] for row in rows]), np.array([se3.exp(np.array(row[1])) for row in rows])
    )
    getattr(trajectories, f"write_{kind}")(path, written)
    trajectory, detected = trajectories.read_trajectory_and_format(path)
    assert detected == kind
    np.testing.assert_allclose(trajectory.poses, written.poses, atol=1e-8)
    assert kind == "kitti" or trajectory.stamps_ns.tolist() == written.stamps_ns.tolist()


@seeded
@given(
    st.sampled_from([TUM, EUROC, KITTI, ORB_SLAM3, RTAB_MAP, VINS]),
    st.integers(0, 60),
    st.text("0189.,;e-# \nx", max_size=4),
)
def test_a_damaged_file_gives_rigid_poses_or_a_slam_error(path, line, position, noise):
    with suppress(SlamError):
        poses = read(path, line + line[:position] + noise + line[position + 1 :])[0].poses
        np.testing.assert_allclose(np.linalg.det(poses), 1, atol=0.05)
