import itertools

import pytest

from semidense_slam.errors import SlamError
from semidense_slam.io.prefetch import Prefetcher


def test_items_come_in_order_and_then_the_error():
    def items():
        yield from range(10)
        raise SlamError("cut short")

    seen = []
    with pytest.raises(SlamError, match="cut short"), Prefetcher(items()) as ahead:
        seen.extend(ahead)
    assert seen == list(range(10))


def test_reading_stays_a_few_items_ahead_and_ends_on_leaving():
    endless = itertools.count()
    with Prefetcher(endless, depth=3) as ahead:
        assert next(iter(ahead)) == 0
    assert next(endless) <= 6
