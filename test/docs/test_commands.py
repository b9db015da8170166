"""The commands and links of the manual."""

import os
import re
import shlex
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest

from semidense_slam import cli
from semidense_slam.ros.launching.plan import known_names, make_plan
from semidense_slam.simulation.scenes import make_scene

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]


def lines(page):
    blocks = re.findall(r"^```(?:bash|sh|console)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    return [line.removeprefix("$ ") for block in blocks for line in block.replace("\\\n", " ").splitlines()]


def commands(page):
    """The arguments of each `semidense-slam`, and of each `ros2 launch` as if it were one."""
    for line in lines(page):
        for step in line.replace("ros2 launch semidense_slam", "semidense-slam launch").split(" && "):
            program, *arguments = shlex.split(step, comments=True) or [""]
            if program.endswith("semidense-slam"):
                yield [argument.removesuffix(".launch.py") for argument in arguments]


def test_ci_runs_the_readmes_test_command():
    (command,) = [line.partition(" #")[0].strip() for line in lines(README) if "bin/pytest" in line]
    assert f"\n({command})\n" in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_option_and_parameter_exists(page):
    for arguments in commands(page):
        if "--help" not in arguments:
            cli._parser(arguments[0]).parse_args(arguments)
        if arguments[0] == "launch":
            names = {argument.partition(":=")[0] for argument in arguments if ":=" in argument}
            assert names <= set(known_names(arguments[1])), arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file(page):
    targets = re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds what the README calls DATASET and BAG."""
    folder = tmp_path_factory.mktemp("readme")
    dataset = str(folder / "DATASET")
    assert cli.main(["simulate", "room", "--frames", "12", "--scale", "0.4", "--out", dataset]) == 0
    assert cli.main(["convert", dataset, "--out", str(folder / "BAG")]) == 0
    return folder


@pytest.mark.parametrize("arguments", list(commands(README)), ids=" ".join)
def test_the_readmes_commands_run(folder, arguments):
    """In the present install, and without RViz. A graph that waits for a camera is only planned."""
    if arguments[0] in ("launch", "build-tf"):
        pytest.importorskip("rclpy", reason='needs ROS 2: pip install ".[ros]"')
    if arguments[0] == "launch" and arguments[1] != "replay":
        assert make_plan(arguments[1], dict(argument.split(":=") for argument in arguments[2:])).processes
        return
    program = Path(sysconfig.get_path("scripts"), "semidense-slam")
    process = subprocess.Popen(
        [program, *(argument for argument in arguments if argument != "rviz:=true")],
        cwd=folder,
        env=os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "91"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    try:
        printed, _ = process.communicate(timeout=600)
    finally:
        process.terminate()
    assert process.returncode == 0, printed
    expected = {"demo": "ATE", "run": "12 tracked", "launch": "Played 12 pairs", "build-tf": "installed"}
    assert expected.get(arguments[0], "") in printed


def test_the_readmes_python_runs():
    (code,) = re.findall(r"^```python\n(.*?)^```", README.read_text(encoding="utf-8"), re.S | re.M)
    crop = np.s_[:370, :1226]  # to the size that the example states
    names = {"pairs": [(f.left[crop], f.right[crop], f.stamp_ns) for f in make_scene("street", frames=3)]}
    exec(code, names)
    assert names["frame"].tracked and names["poses"].shape == (3, 4, 4) and len(names["points"]) > 1000
