from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.io.config_file import apply_overrides, find_config, read_config
from semidense_slam.share import share_path

EXPECTED = Config().updated({"mode": "odometry", "odometry.keyframe_flow_px": 20.0})
PLAIN = "mode: odometry\nodometry:\n  keyframe_flow_px: 20.0\n"
ROS = "/**:\n  ros__parameters:\n    base_frame: body\n" + "".join(
    f"    {line}\n" for line in PLAIN.splitlines()
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "tuning.yaml"

    def save_and_read(content, encoding="utf-8"):
        path.write_bytes(content.encode(encoding))
        return read_config(path)

    return save_and_read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        ROS,
        ROS.replace("/**:", "feature_odometry:"),
        "mode: odometry\nodometry.keyframe_flow_px: 20",
        "%YAML:1.0\r\n# für\r\n\r\nmode:  odometry  # why\r\nodometry:\r\n\tkeyframe_flow_px:\t200e-01\r\n",
        PLAIN + "graph:\n  # nearest_keyframes: 3\n",
    ],
)
def test_every_spelling_gives_the_same_config(read, content, encoding):
    assert read(content, encoding) == EXPECTED


def test_an_empty_file_means_the_defaults(read):
    assert read("# nothing yet\n") == Config()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("flow", "flw"), "Did you mean 'odometry.keyframe_flow_px'"),
        (ROS.replace("flow", "flw"), "Did you mean 'odometry.keyframe_flow_px'"),
        (ROS.replace("odometry:", "odometery:"), "Did you mean 'odometry.keyframe_flow_px'"),
        (ROS.replace("mode:", "mdoe:"), "Did you mean 'mode'"),
        (ROS.replace("ros__", "ros_"), "'ros__parameters', with two underscores"),
        ("keyframe_flow_px: 20", "Did you mean 'odometry.keyframe_flow_px'"),
        (PLAIN.replace("20.0", "20,5"), "'20,5', but must be a number"),
        (PLAIN.replace("20.0", ".nan"), "must be from"),
        (PLAIN.replace("20.0", ""), "must be a number"),
        (PLAIN + "odometry.keyframe_flow_px: 5", "as both 20.0 and 5"),
        ("cam0: {camera_model: pinhole}", "is a calibration, not a config file"),
        ("mode:slam", "with a space after"),
    ],
)
def test_mistakes_are_named(read, content, message):
    with pytest.raises(SlamError, match=f"tuning.yaml.*{message}"):
        read(content)


def test_overrides_take_both_kinds_of_assignment():
    assert apply_overrides(Config(), ["mode=odometry", "odometry.keyframe_flow_px:=2e1"]) == EXPECTED
    with pytest.raises(SlamError, match="Write it as name=value"):
        apply_overrides(Config(), ["mode"])


def test_shipped_configs_are_found_by_name_and_load():
    shipped = list(share_path("config").glob("*.yaml"))
    assert shipped
    for path in shipped:
        assert find_config(Path(path.stem)) == path
        assert isinstance(read_config(path), Config)
    with pytest.raises(SlamError, match=r"kiti is not a file. Give a config file, or one of .*mav"):
        find_config(Path("kiti"))


def values_of(entry):
    if entry.choices or isinstance(entry.value, bool):
        return st.sampled_from(entry.choices or (False, True))
    if entry.low is None:
        return st.just(entry.value)
    return (st.integers if isinstance(entry.value, int) else st.floats)(entry.low, entry.high)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.fixed_dictionaries({entry.name: values_of(entry) for entry in Config().parameters()}))
def test_any_valid_config_comes_back(read, values):
    config = read(yaml.safe_dump({"/**": {"ros__parameters": values}}))
    assert {entry.name: entry.value for entry in config.parameters()} == values
