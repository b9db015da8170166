import shutil
import sqlite3
import struct
from contextlib import closing, suppress

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from semidense_slam.errors import SlamError
from semidense_slam.io.sources import open_source

MS = 10**6
START_NS = 1_700_000_000 * 10**9
STORES = {1: get_typestore(Stores.ROS1_NOETIC), 2: get_typestore(Stores.ROS2_JAZZY)}
RECTIFIED = ("/stereo/left/image_rect", "/stereo/right/image_rect")
FORMS = [
    "bag",
    "bag bz2",
    "bag lz4",
    "sqlite3",
    "sqlite3 file",
    "sqlite3 message",
    "mcap",
    "mcap storage",
    "mcap file",
]


def write_bag(path, form, records):
    """Records are (topic, type, stamp, time of recording, fields). Returns the file that holds them."""
    storage, _, compression = form.upper().partition(" ")
    ros = 1 if storage == "BAG" else 2
    store, types = STORES[ros], STORES[ros].types
    if ros == 1:
        writer = rosbag1.Writer(path := path.with_suffix(".bag"))
        writer.chunk_threshold = 10_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        writer.set_compression(rosbag2.CompressionMode[compression or "NONE"], rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, name, stamp_ns, recorded_ns, fields in records:
            kind = f"sensor_msgs/msg/{name}"
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            stamp = types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9))
            fields = {
                key.upper() if ros == 1 and len(key) == 1 else key: value for key, value in fields.items()
            }
            if name == "CameraInfo":
                fields["roi"] = types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False)
            message = types[kind](
                header=types["std_msgs/msg/Header"](*[0] * (ros == 1), stamp, "camera"), **fields
            )
            serialize = store.serialize_ros1 if ros == 1 else store.serialize_cdr
            writer.write(connections[topic], recorded_ns, serialize(message, kind))
    return path if ros == 1 else next(path.glob(f"{path.name}.*"))


def images(frames, topics=RECTIFIED, late_ms=1, shape=(32, 48)):
    """Noise, which does not compress, but for the first pixel: 2 × frame, and one more on the right."""
    records = []
    for frame in frames:
        for side, topic in enumerate(topics):
            image = np.random.default_rng([frame, side]).integers(0, 256, shape, np.uint8)
            image[0, 0] = 2 * frame + side
            name, fields = "Image", {"height": shape[0], "width": shape[1], "encoding": "mono8"}
            fields |= {"is_bigendian": 0, "step": shape[1], "data": image.ravel()}
            if topic.endswith("/compressed"):
                name, fields = (
                    "CompressedImage",
                    {"format": "png", "data": cv2.imencode(".png", image)[1].ravel()},
                )
            stamp_ns = START_NS + (50 * frame + late_ms * side) * MS
            records.append((topic, name, stamp_ns, stamp_ns + 20 * MS, fields))
    return records


def infos(topics=RECTIFIED, shifts=(0, -20), **changes):
    """Sent once, with stamp 0."""
    fields = {"height": 32, "width": 48, "distortion_model": "plumb_bob", "binning_x": 0, "binning_y": 0}
    fields |= {
        "d": np.array([-0.2, 0, 0, 0, 0]),
        "k": np.array([50.0, 0, 24, 0, 50, 16, 0, 0, 1]),
        "r": np.eye(3).ravel(),
    }
    return [
        (f"{topic.rpartition('/')[0]}/camera_info", "CameraInfo", 0, START_NS, fields | changes | {"p": p})
        for topic, shift in zip(topics, shifts, strict=True)
        for p in [np.array([40.0, 0, 24, shift, 0, 40, 16, 0, 0, 0, 1, 0])]
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_storage_gives_the_frames_and_the_calibration(
    tmp_path, tmp_path_factory, frames_of, caplog, form
):
    file = write_bag(tmp_path / "vol d'été", form, infos() + images(range(6)))
    copy = shutil.copy(file, tmp_path_factory.mktemp("copy") / f"#1 {file.name}")
    for path in (file, file.parent, tmp_path, copy):
        source = open_source(path)
        assert frames_of(source) == list(range(len(source))) == list(range(6))
        assert [frame.stamp_ns for frame in source] == [START_NS + 50 * MS * n for n in range(6)]
        assert source.calibration.is_rectified
        assert (source.calibration.left.lens.fx, source.calibration.baseline_m) == (40, 0.5)
    assert not caplog.text


def test_a_euroc_bag_needs_a_calibration(tmp_path, calib, frames_of):
    file = write_bag(tmp_path / "MH_01", "bag", images(range(3), ("/cam0/image_raw", "/cam1/image_raw"), 0))
    with pytest.raises(SlamError, match=r"MH_01.bag has no CameraInfo on /cam0/camera_info.*--calib"):
        open_source(file)
    assert frames_of(open_source(file, [calib])) == [0, 1, 2]


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("image_raw", {}),
        ("image_rect", {"k": np.zeros(9), "r": np.zeros(9), "d": np.zeros(0), "distortion_model": ""}),
    ],
)
def test_kitti2bag_quirks(tmp_path, frames_of, name, changes, whole):
    """Width and height are swapped, raw means rectified, and one camera is written after the other."""
    records = []
    for kind, shifts in (("gray", (0, -20)), ("color", (4, -12))):
        topics = [f"/kitti/camera_{kind}_{side}/{name}" for side in ("left", "right")]
        records += infos(topics, shifts, width=32, height=48, **changes) + images(range(120), topics, 8)
    file = write_bag(tmp_path / "kitti", "bag", sorted(records, key=lambda record: record[0]))
    file.write_bytes(file.read_bytes()[: None if whole else -50])
    source = open_source(file)
    assert frames_of(source) == list(range(120))
    assert source.calibration.is_rectified
    assert (source.calibration.left.size, source.calibration.baseline_m) == ((48, 32), 0.5)
    assert open_source(file, colour=True).calibration.baseline_m == pytest.approx(0.4)


def test_raw_compressed_topics_get_the_raw_calibration(tmp_path, frames_of):
    topics = ["/left/image_raw", "/right/image_raw"]
    records = infos(topics) + images(range(3), [f"{topic}/compressed" for topic in topics])
    source = open_source(write_bag(tmp_path / "raw", "mcap", records))
    assert frames_of(source) == [0, 1, 2]
    assert (source.calibration.left.lens.fx, source.calibration.is_rectified) == (50, False)


def test_topics_are_found_or_given(tmp_path, calib, frames_of):
    front, back = ([f"/{place}/{side}/image" for side in ("left", "right")] for place in ("front", "back"))
    file = write_bag(tmp_path / "two", "mcap", images([0], front) + images([1], back))
    with pytest.raises(SlamError, match=r"several stereo pairs. Choose with --topics .* /back/left/image, "):
        open_source(file, [calib])
    assert frames_of(open_source(file, [calib], topics=("back/left/image", "/back/right/image"))) == [1]
    with pytest.raises(SlamError, match=r"no images on /left. Its image topics are: /back"):
        open_source(file, [calib], topics=("/left", "/right"))
    with pytest.raises(SlamError, match="holds no stereo pair"):
        open_source(write_bag(tmp_path / "one", "mcap", images([0], front[:1])))
    with pytest.raises(SlamError, match="does not tell left from right"):
        open_source(write_bag(tmp_path / "unnamed", "mcap", images([0], ["/a", "/b"])))


def test_the_rectified_form_of_a_pair_is_preferred_unless_a_calibration_is_given(tmp_path, calib, frames_of):
    raw = [topic.replace("rect", "raw") for topic in RECTIFIED]
    file = write_bag(tmp_path / "both", "mcap", infos() + images([0], raw) + images([1]))
    assert frames_of(open_source(file)) == [1]
    assert frames_of(open_source(file, [calib])) == [0]


@pytest.mark.parametrize(("shift", "cause"), [(0, "is zero"), (20, "wrong sign"), (-20_000, "millimetres")])
def test_a_wrong_baseline_is_named(tmp_path, shift, cause):
    with pytest.raises(SlamError, match=f"wrong.mcap: .*{cause}"):
        open_source(write_bag(tmp_path / "wrong", "mcap", infos(shifts=(0, shift)) + images([0])))


def test_lost_images_shift_nothing_and_are_counted(tmp_path, frames_of, caplog):
    records = images(range(5))
    source = open_source(write_bag(tmp_path / "lossy", "mcap", infos() + records[1:5] + records[6:]))
    assert frames_of(source) == [1, 3, 4]
    assert source.unpaired() == 2
    assert "2 of the bag's images" in caplog.text


def test_unsynchronised_cameras_are_named_with_their_offset(tmp_path, frames_of):
    file = write_bag(tmp_path / "late", "mcap", infos() + images(range(4), late_ms=12))
    with pytest.raises(SlamError, match=r"within 5 ms; the last two are 12.0 ms apart.*--sync-tolerance-ms"):
        open_source(file)
    assert frames_of(open_source(file, tolerance_ns=15 * MS)) == [0, 1, 2, 3]


def test_images_without_stamps_go_by_their_time_of_recording(tmp_path, frames_of, caplog):
    records = [(topic, name, 0, *rest) for topic, name, _, *rest in images(range(4))]
    assert frames_of(open_source(write_bag(tmp_path / "unstamped", "sqlite3", infos() + records))) == [
        0,
        1,
        2,
        3,
    ]
    assert "do not advance" in caplog.text


def test_a_bag_without_type_definitions_or_metadata(tmp_path, frames_of, caplog):
    file = write_bag(tmp_path / "humble", "sqlite3", infos() + images(range(3)))
    with closing(sqlite3.connect(file)) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    (file.parent / "metadata.yaml").unlink()
    assert frames_of(open_source(file.parent)) == [0, 1, 2]
    assert not caplog.text


@pytest.mark.parametrize("form", ["bag", "sqlite3", "mcap file"])
def test_a_split_bag_is_read_in_order_and_its_losses_are_named(tmp_path, frames_of, caplog, form):
    records = infos() + images(range(12))
    (folder := tmp_path / "flight").mkdir()
    for part in (0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11):  # each break falls between the halves of a pair
        file = write_bag(
            tmp_path / f"flight_{part}", form, records[2 * part + 3 if part else 0 : 2 * part + 5]
        )
        file = file.rename(folder / file.name)
    file.write_bytes(b"")
    assert frames_of(open_source(folder)) == [0, 1, 2, 3, 6, 7, 8, 9, 10]
    assert "lacks part 4" in caplog.text
    assert f"{file} is empty" in caplog.text
    assert frames_of(open_source(next(folder.glob("flight_0.*")))) == [0]
    assert "is one of the 11 files of a split bag" in caplog.text


@pytest.mark.parametrize("form", FORMS)
def test_a_bag_cut_short_gives_its_beginning_and_says_so(tmp_path, frames_of, caplog, form):
    records = infos(width=320, height=160) + images(range(20), shape=(160, 320))
    file = write_bag(tmp_path / "cut", form, records)
    file.write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    (file.parent / "metadata.yaml").unlink(missing_ok=True)
    frames = frames_of(open_source(file.parent))
    assert frames == list(range(len(frames)))
    assert 12 <= len(frames) <= 14
    assert f"{file} is damaged: it was not closed properly or is cut short" in caplog.text


def test_a_ros1_bag_whose_recorder_died_keeps_its_open_chunk(tmp_path, frames_of):
    file = write_bag(tmp_path / "died", "bag", infos() + images(range(9)))
    data = bytearray(file.read_bytes())
    index = data.index(b"index_pos=") + 10
    data[index : index + 8] = bytes(8)
    sizes = data.rindex(b"size=") + 5  # the last field of the last chunk's header; the data's length follows
    end = sizes + 8 + struct.unpack_from("<I", data, sizes)[0]
    data[sizes : sizes + 8] = bytes(8)
    file.unlink()
    (tmp_path / "died.bag.active").write_bytes(data[:end])
    assert frames_of(open_source(tmp_path)) == list(range(9))


def test_an_unchunked_mcap_of_ros1_messages(tmp_path, frames_of, caplog):
    def record(opcode, *parts):
        body = b"".join(struct.pack("<I", len(p)) + p.encode() if isinstance(p, str) else p for p in parts)
        return struct.pack("<BQ", opcode, len(body)) + body

    magic, records = b"\x89MCAP0\r\n", [record(1, "ros1", "")]
    with rosbag1.Reader(write_bag(tmp_path / "old", "bag", infos() + images(range(3)))) as bag:
        for key, topic, kind, *_ in bag.connections:
            records.append(record(3, struct.pack("<H", key + 1), kind.replace("/msg", ""), "ros1msg", ""))
            records.append(record(4, struct.pack("<HH", key, key + 1), topic, "ros1", ""))
        records += [record(5, struct.pack("<HIQQ", c.id, 0, ns, ns), data) for c, ns, data in bag.messages()]
    (tmp_path / "new.mcap").write_bytes(b"".join([magic, *records, record(2, bytes(20)), magic]))
    assert frames_of(open_source(tmp_path / "new.mcap")) == [0, 1, 2]
    assert not caplog.text


def test_messages_still_in_sqlites_journal_are_read(tmp_path, frames_of):
    file = write_bag(tmp_path / "live", "sqlite3", infos() + images(range(5)))
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages WHERE id > 4").fetchall()
        database.executescript("DELETE FROM messages WHERE id > 4; PRAGMA journal_mode = WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        crashed = shutil.copytree(file.parent, tmp_path / "crashed")
    assert frames_of(open_source(crashed)) == [0, 1, 2, 3, 4]


def test_a_damaged_chunk_costs_only_its_own_frames(tmp_path, frames_of, caplog):
    file = write_bag(tmp_path / "bad", "bag bz2", infos() + images(range(30)))
    data = bytearray(file.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 20] = bytes(20)
    file.write_bytes(data)
    frames = frames_of(open_source(file))
    assert frames == sorted(set(frames)) and frames[0] == 0 and frames[-1] == 29
    assert 25 <= len(frames) < 30
    assert "bad.bag is damaged: the chunk at byte" in caplog.text


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    files = [write_bag(folder / form, form, infos() + images(range(4))) for form in FORMS]
    return [(file, file.read_bytes()) for file in files]


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.randoms(use_true_random=True), st.booleans())
def test_any_damage_gives_frames_or_a_slam_error(samples, random, cut):
    file, whole = random.choice(samples)
    data = bytearray(whole[: random.randrange(1, len(whole))] if cut else whole)
    for position in random.choices(range(len(data)), k=random.randrange(30)):
        data[position] = random.randrange(256)
    file.write_bytes(data)
    with suppress(SlamError):
        assert len(list(open_source(file))) <= 4


@pytest.mark.parametrize(
    ("names", "listed"),
    [
        ([f"{n}_flight_2026_06_01-10_11_{12 + 5 * n}.mcap" for n in range(3)], True),
        ([f"{n}_flight_2026_06_01-10_11_{12 + 5 * n}.mcap" for n in range(3)], False),
        (["start.mcap", "middle.mcap", "end.mcap"], True),
    ],
)
def test_parts_are_found_by_rosbag2s_newer_names_or_its_metadata(tmp_path, frames_of, caplog, names, listed):
    (folder := tmp_path / "bags" / "flight").mkdir(parents=True)
    for part, name in enumerate(names):
        write_bag(tmp_path / str(part), "mcap", infos() + images([part])).rename(folder / name)
    if listed:
        (folder / "metadata.yaml").write_text(
            f"rosbag2_bagfile_information: {{relative_file_paths: {names}}}"
        )
    assert frames_of(open_source(folder.parent)) == [0, 1, 2]
    assert not caplog.text
