import pytest

from semidense_slam import Config, SlamError


def test_values_are_replaced_by_dotted_name():
    config = Config().updated({"odometry.keyframe_flow_px": 12, "odometry.features": 300.0, "mode": "direct"})
    assert (config.odometry.keyframe_flow_px, config.odometry.features, config.mode) == (12.0, 300, "direct")
    assert type(config.odometry.features) is int


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("odometry.featurs", 300, "Did you mean 'odometry.features'"),
        ("min_gradient", 3, "Did you mean 'mapping.min_gradient'"),
        ("odometry.features", 3, "from 50 to 5000"),
        ("odometry.features", 300.5, "a whole number"),
        ("odometry.features", True, "a whole number"),
        ("mapping.min_gradient", float("nan"), "from 0.5 to 100"),
        ("mode", "slamm", "one of slam"),
    ],
)
def test_a_mistake_is_named(name, value, message):
    with pytest.raises(SlamError, match=message):
        Config().updated({name: value})
