import importlib
from pathlib import Path

import pytest


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


def test_publishing_replaces_only_its_own_part_of_the_page(load, tmp_path):
    publish, page = load("reporting").publish, tmp_path / "page.md"
    page.write_text("Above\n<!-- a -->\nold\n<!-- /a -->\nBelow\n")
    for name, text in (("a", "new"), ("b", "first"), ("b", "second")):
        publish(name, text, page)
    assert (
        page.read_text() == "Above\n<!-- a -->\nnew\n<!-- /a -->\nBelow\n\n<!-- b -->\nsecond\n<!-- /b -->\n"
    )


def test_the_comparison_shows_medians_lost_frames_and_crashes(load):
    def run(ate_m, untracked=0, crashes=0):
        facts = {"frames": 50, "hardware": "a PC", "vocabulary": "ORBvoc.txt"}
        return facts | {
            "ate_m": ate_m,
            "live_ate_m": ate_m and ate_m + 1,
            "untracked": untracked,
            "crashes": crashes,
        }

    text = load("compare_tables").tables(
        {
            "MH_01": {"ours": [run(1.0)], "orb": [run(9.0, 7), run(2.0), run(1.0)]},
            "room 11": {"ours": [run(1.0)], "orb": [run(8.0)]},
            "room 12": {"ours": [run(5.0)], "orb": [run(None, 50, 2)]},
        }
    )
    assert "| MH_01 | 50 | 2.00 | 3.00 | 0.67 | 1.00 | 2.00 | 0.50 | 0 / 7 |" in text
    assert "| room 12 | 50 | 6.00 | – | – | 5.00 | – | – | 0 / 50 |" in text
    assert "real 1, stereo** |  | 2.00 | 3.00 | 0.67 | 1.00 | 2.00 | 0.50 |" in text
    assert text.count("Geometric mean") == 1
    assert "ORB-SLAM3 2." in text
