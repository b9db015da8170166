import sys
from pathlib import Path

import pytest

from semidense_slam import cli
from semidense_slam.cli import build_tf

TF_MESSAGE_HASH = "RIHS01_e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087"


def test_the_generated_message_is_the_real_one_and_is_built_once(capsys):
    pytest.importorskip("tf2_msgs", reason="run semidense-slam build-tf")
    assert cli.main(["build-tf"]) == 0
    assert "already installed" in capsys.readouterr().out
    description = Path(sys.prefix, "share", "tf2_msgs", "msg", "TFMessage.json")
    if not description.exists():
        pytest.skip("tf2_msgs comes from a ROS install")
    assert TF_MESSAGE_HASH in description.read_text()


def test_a_missing_compiler_is_named(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(build_tf.metadata, "version", str)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert cli.main(["build-tf", "--force"]) == 2
    assert "c++. On Debian or Ubuntu: sudo apt install" in capsys.readouterr().err
