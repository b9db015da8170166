from dataclasses import replace

import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.graph import loops


@pytest.mark.parametrize(("slip_m", "is_closed"), [(0.0, True), (0.3, False)])
def test_a_loop_needs_the_two_directions_to_agree(room, monkeypatch, slip_m, is_closed):
    """Each alignment ends in a minimum of its own, as on repeated texture, and rates itself as good."""
    aligned, slip = loops._aligned, se3.exp(np.array([slip_m, 0, 0, 0, 0, 0]))

    def slipping(*arguments):
        result = aligned(*arguments[:3], None)
        return result and replace(result, T_source_target=result.T_source_target @ slip)

    monkeypatch.setattr(loops, "_aligned", slipping)
    proposed = []
    by_distance = loops.LoopSearch.by_distance
    monkeypatch.setattr(loops.LoopSearch, "by_distance", lambda *a: proposed.extend(by_distance(*a)) or [])
    room.fly(room.keyframes([*range(12), *range(10, -1, -1)]), place_recognition=False)
    assert bool(proposed) == is_closed
