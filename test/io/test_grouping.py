import pytest

from semidense_slam.io.grouping import PairGrouper

PERIOD = 100


def groups(delays, missing=(), lateness=(0, 0, 0), frames=20, is_patient=False):
    """Each as its stamp and, by pair, the numbers of its frames. `missing` holds (pair, frame)."""
    shots = [(pair, n) for pair in range(3) for n in range(frames) if (pair, n) not in missing]
    shots.sort(key=lambda shot: shot[1] * PERIOD + delays[shot[0]] + lateness[shot[0]])
    grouper = PairGrouper(3, is_patient)
    given = [group for pair, n in shots for group in grouper.add(pair, 1000 + n * PERIOD + delays[pair], n)]
    return [(group.stamp_ns - 1000, group.items) for group in given + grouper.flush()]


@pytest.mark.parametrize("lateness", [(0, 0, 0), (120, 0, 30), (0, 120, 60)])
def test_groups_follow_the_stamps_and_not_the_arrival(lateness):
    found = groups((0, 50, -25), lateness=lateness)
    assert found[0] == (0, {0: 0, 2: 0})
    assert found[1:] == [(n * PERIOD, {0: n, 1: n - 1, 2: n}) for n in range(1, 20)]


@pytest.mark.parametrize("pair", [0, 1])
def test_the_others_go_on_while_one_pair_is_out(pair):
    found = groups((0, 10, 20), {(pair, n) for n in range(5, 12)})
    expected = [{own: n for own in range(3) if own != pair or not 5 <= n < 12} for n in range(20)]
    assert [items for _, items in found] == expected


def test_a_silent_pair_is_awaited_for_under_three_periods():
    grouper = PairGrouper(2)
    assert [len(grouper.add(0, n * PERIOD, n)) for n in range(6)] == [0, 0, 0, 4, 1, 1]


def test_a_pair_on_another_clock_holds_nothing_up():
    grouper = PairGrouper(2)
    given = [g for n in range(10) for pair in (0, 1) for g in grouper.add(pair, n * PERIOD + pair * 10**9, n)]
    assert [group.items for group in given] == [{0: n} for n in range(10)]


@pytest.mark.parametrize("lateness", [(0, 5 * PERIOD, 0), (5 * PERIOD, 0, 0), (0, 3 * PERIOD, 5 * PERIOD)])
def test_a_patient_grouper_waits_for_a_pair_that_is_several_frames_late(lateness):
    delays = 0, PERIOD // 2, PERIOD // 4
    assert groups(delays, lateness=lateness, is_patient=True) == groups(delays)
    assert groups(delays, lateness=lateness) != groups(delays)


def test_a_patient_grouper_loses_nothing_while_a_pair_is_unplugged():
    delays, missing = (0, 0, 0), {(1, n) for n in range(5, 25)}
    assert groups(delays, missing, frames=30, is_patient=True) == groups(delays, missing, frames=30)
