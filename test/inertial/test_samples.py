import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.inertial.samples import GYROSCOPE_EXCESS, TIME, SampleBuffer
from semidense_slam.io.imu import ImuFeed, ImuSamples, read_imu_samples

STAMPS_NS = np.arange(400) * 5_000_000
READINGS = np.sin(np.outer(STAMPS_NS * 1e-9, np.arange(1, 7)) * 2.1) * (1, 1, 1, 4, 4, 4)


def excerpt(stamps_ns=STAMPS_NS, readings=READINGS, span_s=(0.5, 1.5)):
    buffer = SampleBuffer()
    buffer.seconds(0)
    for stamp_ns, reading in zip(stamps_ns.tolist(), readings.tolist(), strict=True):
        buffer.add(stamp_ns, reading)
    return buffer.excerpt(*span_s)


def test_sound_samples_are_left_as_they_are():
    rows = excerpt()[1:-1]
    assert np.array_equal(rows[:, 1:7], READINGS[np.rint(rows[:, TIME] / 0.005).astype(int)])
    assert not rows[:, GYROSCOPE_EXCESS:].any()


def test_repeats_strays_and_what_is_no_number_are_left_out():
    order = np.r_[:150, 149, 140, 150:400]
    readings = np.insert(READINGS[order], 200, np.nan, axis=0)
    assert np.array_equal(excerpt(np.insert(STAMPS_NS[order], 200, STAMPS_NS[197] + 1), readings), excerpt())


@pytest.mark.parametrize("jitter_ns", [0, 20_000])
def test_a_bunch_is_spread_out(jitter_ns):
    index = np.arange(400)
    rows = excerpt(STAMPS_NS[index // 4 * 4 + 3] - (3 - index % 4) * jitter_ns)[5:-5]
    assert np.allclose(rows[:, 1:7], READINGS[np.rint(rows[:, TIME] / 0.005).astype(int)])


def test_a_gap_a_rail_a_shock_and_the_unknown_future_count_for_less():
    def doubted(rows):
        return np.rint(rows[rows[:, GYROSCOPE_EXCESS] > 0, TIME] / 0.005).astype(int).tolist()

    kept = np.r_[:180, 220:400]
    assert doubted(excerpt(STAMPS_NS[kept], READINGS[kept])) == [220]
    clipped = np.where(np.arange(6) == 0, READINGS.clip(-1, 0.99), READINGS)
    assert doubted(excerpt(readings=clipped)) == np.flatnonzero(clipped[:, 0] == 0.99).tolist()
    assert {200, 201} <= set(doubted(excerpt(readings=READINGS + 5 * (STAMPS_NS == 10**9)[:, None])))
    assert min(doubted(excerpt(span_s=(1.9, 2.2)))) > 399


def test_a_stray_stamp_does_not_hold_up_a_log():
    stamps_ns = np.where(np.arange(400) == 30, 10**15, STAMPS_NS)
    feed = ImuFeed(ImuSamples(stamps_ns, READINGS[:, :3], READINGS[:, 3:]), None)
    assert [len(list(feed.before(frame_ns))) for frame_ns in (10**8, 10**9, 10**9)] == [29, 180, 0]


def test_a_log_may_repeat_stamps_and_lack_readings_but_must_advance(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("5,0,0,0,0,0,9\n5,1,0,0,0,0,9\n7,NaN,0,0,0,0,9\n9,2,0,0,0,0,9\n")
    assert read_imu_samples(path).stamps_ns.tolist() == [5, 5, 9]
    path.write_text("1,403,636,583,0,0,0,0,0,9\n1,403,636,588,0,0,0,0,0,9\n")
    with pytest.raises(SlamError, match="do not advance"):
        read_imu_samples(path)
