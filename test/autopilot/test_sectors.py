import numpy as np
import pytest

from semidense_slam.autopilot.messages import obstacle_distance
from semidense_slam.autopilot.sectors import sector_distances

CLEAR, UNKNOWN = 501, 65535


def sent(points):
    return obstacle_distance(0, sector_distances(np.reshape(points, (-1, 3)), 5.0, 0.5), 5.0).distances


@pytest.mark.parametrize(
    ("points", "ahead"),
    [
        ([], UNKNOWN),
        ([(3.005, 0, 0.4)] + [(8, 0, 0)] * 9, 300),  # a cable before a wall
        ([(0.02, 0, 0)], 10),  # ArduPilot would discard less
        ([(8, 0, 0)] * 3, CLEAR),
        ([(8, 0, 0)] * 2, UNKNOWN),
        ([(3, 0, 1.5), (7, 0, 1.5)] * 3, CLEAR),  # the ground, out to beyond the range
        ([(3, 0, 1.5)] * 9, UNKNOWN),  # the ground, up to what may be a blank wall
        ([(7, 0, 10)] * 9, UNKNOWN),  # a camera that looks down
        ([(7, 0, -2)] * 9, UNKNOWN),  # the ceiling, perhaps over a blank partition
    ],
)
def test_a_sector_is_clear_only_where_something_was_seen_beyond(points, ahead):
    assert sent(points) == [ahead] + [UNKNOWN] * 71


def test_sectors_count_clockwise_and_are_centred_on_their_bearing():
    bearings = np.radians([-2, 88, -92])
    distances = sent(
        np.column_stack([np.cos(bearings), np.sin(bearings), [0] * 3]) * [[1.005], [2.005], [3.005]]
    )
    assert {index: value for index, value in enumerate(distances) if value != UNKNOWN} == {
        0: 100,
        18: 200,
        54: 300,
    }
