"""What `run` says of its input before it starts, and options that have no effect."""

import cv2
import numpy as np
import pytest

from semidense_slam.cli import main, session


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """In a folder with one stamped pair and one numbered. The run itself is left out."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(session, "run_source", lambda *_: {})
    monkeypatch.setattr(session, "conclude", lambda *_: 0)
    for folder, name in (("stamped", "1.5.png"), ("numbered", "1.png")):
        for side in ("left", "right"):
            (tmp_path / folder / side).mkdir(parents=True)
            cv2.imwrite(str(tmp_path / folder / side / name), np.zeros((32, 48), np.uint8))
    lens = "K{0}: [40, 0, 24, 0, 40, 16, 0, 0, 1]\nD{0}: [0.1, 0, 0, 0, 0]\n"
    for name, length in (("metres.yml", 0.11), ("squares.yml", 4.4)):
        (tmp_path / name).write_text(f"{lens.format(1)}{lens.format(2)}R: [0, 0, 0]\nT: [-{length}, 0, 0]\n")
    (tmp_path / "poses.txt").write_text("".join(f"1 0 0 {n} 0 1 0 {n * n} 0 0 1 0\n" for n in range(4)))

    def command(line):
        assert main(line.split()) == 0
        return "".join(capsys.readouterr())

    return command


def test_the_baseline_is_printed_and_a_long_one_without_a_unit_is_doubted(command, tmp_path):
    printed = command("run stamped --out o --calib metres.yml")
    assert "Baseline  0.1100 m, raw images" in printed and "notice" not in printed
    printed = command("run stamped --out o --calib squares.yml")
    assert "Baseline  4.4000 m" in printed and printed.count("4.4 without a unit") == 1
    for unit, baseline in (("m", "4.4000"), ("25 mm", "0.1100")):
        (tmp_path / "unit.yml").write_text(f"length_unit: {unit}")
        printed = command("run stamped --out o --calib squares.yml unit.yml")
        assert f"Baseline  {baseline} m" in printed and "notice" not in printed


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("run stamped --out o --calib metres.yml", "--topics a b"),
        ("run stamped --out o --calib metres.yml", "--colour"),
        ("run stamped --out o --calib metres.yml --sync-tolerance-ms 9", "--rate 30"),
        ("run numbered --out o --calib metres.yml --rate 30", "--sync-tolerance-ms 9"),
        ("calibration metres.yml", "--out picture.png"),
        ("calibration metres.yml --set rectify.downsample=1", "--set mode=odometry"),
        ("evaluate poses.txt poses.txt --no-plot", "--plot picture.png"),
        ("evaluate poses.txt poses.txt --no-plot", "--max-difference-ms 1"),
    ],
)
def test_an_option_without_effect_is_named(command, line, option):
    assert "notice" not in command(line)
    notices = [each for each in command(f"{line} {option}").splitlines() if each.startswith("notice")]
    assert len(notices) == 1 and option.split()[0] in notices[0] and "has no effect" in notices[0]
