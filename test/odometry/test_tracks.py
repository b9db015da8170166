"""Frames that are measured by their patch tracks alone."""

import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.odometry import tracks as module
from semidense_slam.odometry.config import OdometryConfig
from semidense_slam.odometry.matching import Matcher
from semidense_slam.odometry.track_kernels import _STEREO_STRIDE, Pair, _sample, stereo_share
from semidense_slam.odometry.tracks import Tracks


def votes(points):
    return np.ones(len(points))


class Flight:
    """A keyframe and one frame after it. `follow` measures the next."""

    def __init__(self, scene, frames):
        self.frames, self.matcher, self.tracks = frames, Matcher(scene.rig, OdometryConfig()), Tracks(1200)
        self.tracks.advance(self.matcher, self.matcher.extract(frames[0]), np.eye(4))
        self.tracks.follow(self.matcher, frames[1].left, se3.between(scene.poses[1], scene.poses[0]), votes)
        self.T_true, self._focal = se3.between(scene.poses[2], scene.poses[0]), scene.rig.fx

    def off_by(self, px):
        return se3.exp([0, 0, 0, 0, px / self._focal, 0]) @ self.T_true

    def follow(self, T_guess, is_close=False):
        seen = self.frames[1].left, self.frames[2]
        motion = self.tracks.follow_alone(self.matcher, *seen, T_guess, votes, lambda _: True, is_close)
        assert se3.distance_m(se3.between(motion.T_new_old, self.T_true)) < 0.005
        return motion


@pytest.fixture
def flight(small_room):
    return Flight(*small_room)


@pytest.mark.parametrize(("error_px", "searches"), [(0.3, 0), (5, 1)])
def test_a_close_prediction_needs_a_search_only_if_it_is_wrong(flight, monkeypatch, error_px, searches):
    calls, search = [], module.search_sample
    monkeypatch.setattr(module, "search_sample", lambda *given: calls.append(1) or search(*given))
    flight.follow(flight.off_by(error_px), is_close=True)
    assert len(calls) == searches and flight.tracks.found_share > 0.85


def test_a_search_that_leaves_most_patches_unfound_is_followed_up(flight, monkeypatch):
    T_rolled = se3.exp([0, 0, 0, 0, 0, 0.03]) @ flight.T_true  # which is near only in the image's middle
    answers, estimate = [module.Motion(T_rolled, np.eye(6), np.ones(1, bool), 1.0)], module.egomotion.estimate
    monkeypatch.setattr(
        module.egomotion, "estimate", lambda *given: answers.pop() if answers else estimate(*given)
    )
    flight.follow(flight.T_true)
    assert flight.tracks.found_share > 0.85


def test_a_doubtful_stereo_check_takes_a_larger_sample(flight):
    flight.follow(flight.T_true)
    frame, matcher, tracks = flight.frames[2], flight.matcher, flight.tracks

    def share(right):
        pair = Pair(frame.left, right, matcher.valid[1], matcher.correction)
        return stereo_share(tracks._state, tracks._templates, pair, matcher.rig.intrinsics, flight.T_true)

    assert share(frame.right) > 0.8 and share(0 * frame.right) == 0
    first_six = _sample(tracks._state, 36)[np.arange(6) * _STEREO_STRIDE % 36]
    tracks._state["point"][first_six, 2] += 5
    assert share(frame.right) > 0.65


def test_unproven_tracks_that_pull_are_held_back_without_spoiling_the_frame(flight):
    def is_proven(points):
        return (points[:, 0] < 200).astype(float)

    points = flight.tracks._state["point"]
    points[points[:, 0] > 210, 1] += 0.45
    seen = flight.frames[1].left, flight.frames[2]
    motion = flight.tracks.follow_alone(flight.matcher, *seen, flight.T_true, is_proven, lambda _: True)
    assert motion.held_back > 0.2 * len(motion.inliers) and flight.tracks.seen_points()[:, 0].max() < 200
