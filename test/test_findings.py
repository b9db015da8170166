from pathlib import Path

import numpy as np

from semidense_slam.findings import FindingLog
from semidense_slam.values import Condition, TrackedFrame


def frame(tenths, conditions):
    return TrackedFrame(tenths * 10**8, np.eye(4), np.eye(6), True, 0, 100, conditions=int(conditions))


def test_a_flickering_condition_is_one_finding_that_is_announced_once():
    log, frozen = FindingLog(), {3, 4, 8, 30}
    news = [index for index in range(50) if log.add(frame(index, Condition.FROZEN * (index in frozen)))]
    assert news == [3, 30]
    assert [(f.code, f.first_ns // 10**8, f.last_ns // 10**8) for f in log.findings] == [
        ("frozen", 3, 8),
        ("frozen", 30, 30),
    ]
    assert log.current(35 * 10**8) == log.findings[1:] and not log.current(45 * 10**8)


def test_every_code_has_a_message_and_a_row_in_the_manual():
    log, page = FindingLog(), (Path(__file__).parents[1] / "docs" / "troubleshooting.md").read_text("utf-8")
    log.add(frame(0, ~Condition(0)))
    assert len({finding.message for finding in log.findings}) == len(Condition)
    assert [code for code in frame(0, ~Condition(0)).findings if f"| **{code}** |" not in page] == []
