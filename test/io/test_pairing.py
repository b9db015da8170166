from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.io.pairing import LEFT, RIGHT, StereoPairer

MS = 10**6


def feed(pairer, arrivals):
    """Arrivals are (side, milliseconds); each item is its own stamp."""
    return [pair for side, ms in arrivals if (pair := pairer.add(side, ms * MS, ms))]


def both(*stamps_ms):
    return [(side, ms) for ms in stamps_ms for side in (LEFT, RIGHT)]


def test_a_right_stamp_1_ms_late_pairs_under_the_left_stamp():
    pairs = feed(StereoPairer(), [(LEFT, 0), (RIGHT, 1), (RIGHT, 51), (LEFT, 50)])
    assert [(pair.stamp_ns, pair.left, pair.right) for pair in pairs] == [(0, 0, 1), (50 * MS, 50, 51)]


def test_stamps_beyond_the_tolerance_do_not_pair():
    assert feed(StereoPairer(0), [(LEFT, 0), (RIGHT, 1)]) == []


def test_a_generous_tolerance_does_not_pair_the_neighbour_of_a_lost_image():
    pairs = feed(StereoPairer(100 * MS), [*both(0, 20), (LEFT, 40), (RIGHT, 60), (LEFT, 60)])
    assert [(pair.left, pair.right) for pair in pairs] == [(0, 0), (20, 20), (60, 60)]


def test_one_side_alone_does_not_pile_up():
    pairer = StereoPairer(queue_size=4)
    assert feed(pairer, [(LEFT, 50 * n) for n in range(100)]) == []
    assert (pairer.waiting, pairer.dropped, pairer.received) == (4, 96, [100, 0])


def test_a_jump_back_restarts_once_even_if_one_side_lags():
    arrivals = [*both(1000, 1050), (LEFT, 1100), (LEFT, 0), (RIGHT, 1100), (RIGHT, 0), *both(50)]
    pairs = feed(StereoPairer(), arrivals)
    assert [(pair.left, pair.restarted) for pair in pairs] == [
        (1000, False),
        (1050, False),
        (0, True),
        (50, False),
    ]


def test_stamps_that_stand_still_are_counted():
    pairer = StereoPairer()
    assert len(feed(pairer, both(0, 0, 0))) == 1
    assert pairer.repeated == 4


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.sets(st.integers(0, 19)), st.sets(st.integers(0, 19)), st.integers(-4, 4), st.randoms())
def test_losses_and_order_of_arrival_never_shift_the_pairing(left, right, offset_ms, random):
    streams = [iter(20 * n for n in sorted(left)), iter(20 * n + offset_ms for n in sorted(right))]
    sides = [LEFT] * len(left) + [RIGHT] * len(right)
    random.shuffle(sides)
    pairer = StereoPairer(queue_size=20)
    pairs = feed(pairer, [(side, next(streams[side])) for side in sides])
    assert [(pair.left, pair.right) for pair in pairs] == [
        (20 * n, 20 * n + offset_ms) for n in sorted(left & right)
    ]
    assert 2 * pairer.paired + pairer.dropped + pairer.waiting == len(sides)
