import importlib
from pathlib import Path

import numpy as np

from semidense_slam.graph.places import PlaceIndex, nearest_two
from semidense_slam.graph.views import FEATURE_DTYPE


def features_of(bits):
    features = np.zeros(len(bits), FEATURE_DTYPE)
    features["descriptor"] = np.packbits(bits, axis=1)
    return features


def test_nearest_two_agrees_with_numpy():
    first, second = np.random.default_rng(0).integers(0, 2, (2, 60, 256), bool)
    distances = (first[:, None] != second).sum(axis=2)
    expected = [distances.argmin(axis=1), *np.sort(distances, axis=1).T[:2]]
    np.testing.assert_array_equal(nearest_two(features_of(first), features_of(second)), expected)


def test_a_map_thirty_times_as_large_takes_no_more_comparisons_to_find_its_first_place():
    rng, index, work = np.random.default_rng(0), PlaceIndex(), []
    place = rng.integers(0, 2, (200, 256), bool)
    query = features_of(place ^ (rng.random(place.shape) < 0.1))
    index.add(0, features_of(place))
    for vertex in range(1, 1200):
        index.add(vertex, features_of(rng.integers(0, 2, place.shape, bool)))
        if vertex in (39, 1199):
            votes, compared = index.query(query, np.ones(vertex + 1, bool))
            assert votes[0] > 10 * votes[1:].max() and votes[0] > 50
            work.append(compared)
    assert work[1] < 1.5 * work[0]
    assert not index.query(query, np.arange(1200) > 0)[0][0]


def test_real_revisits_are_recognised_and_measured(shared_data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    results = importlib.import_module("places").recognise(shared_data / "euroc" / "V1_01_easy_sparse")
    found = [bool(errors) for is_revisit, errors in results if is_revisit]
    assert len(found) > 30 and np.mean(found) >= 0.8
    assert np.all(np.max([error for _, errors in results for error in errors], axis=0) <= (0.15, 3))
