"""setup.py and package.xml name what the code really uses, and what ships can be found."""

import ast
import os
import re
import runpy
import shlex
import shutil
import sys
from importlib.metadata import distribution
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from semidense_slam import share
from semidense_slam.ros.launching import GRAPHS
from semidense_slam.ros.settings import NODES

ROOT = Path(__file__).parents[1]
PACKAGES = ("semidense_slam", "rectify_nodelet", "camera_driver")
MANIFEST = ElementTree.parse(ROOT / "package.xml").getroot()
LIBRARIES = {  # module: distribution, rosdep key
    "PIL": ("pillow", "python3-pil"),
    "cv2": ("opencv-python-headless", "python3-opencv"),
    "yaml": ("pyyaml", "python3-yaml"),
    **{name: (name, f"python3-{name}") for name in ("matplotlib", "numpy", "scipy", "tqdm")},
    **{name: (name, None) for name in ("g2opy", "lz4", "numba", "rosbags")},
    "backports": ("backports.zstd", None),
}
BROUGHT_ALONG = {"llvmlite", "compression"}  # by numba, by Python 3.14
OPTIONAL = {"pymavlink", "rerun", "serial", "ximea"}


@pytest.fixture
def metadata(monkeypatch):
    found = {}
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("setuptools.setup", found.update)
    runpy.run_path("setup.py")
    return found


def imported_modules():
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_the_dependencies_are_the_imports(metadata):
    used = set(imported_modules()) - {*PACKAGES, *sys.stdlib_module_names, *BROUGHT_ALONG, *OPTIONAL}
    required = {re.match(r"[\w.-]+", line)[0] for line in metadata["install_requires"]}
    assert required == {LIBRARIES[name][0] for name in used & LIBRARIES.keys()}
    keys = {LIBRARIES[name][1] if name in LIBRARIES else name for name in used} - {None}
    assert {entry.text for entry in MANIFEST.iter("exec_depend")} == keys | {"ros2launch"}


def test_the_least_python_is_one_that_g2opy_runs_on(metadata):
    least = metadata["python_requires"].removeprefix(">=")
    assert least in SpecifierSet(distribution("g2opy").metadata["Requires-Python"])
    assert f"Python {least} or newer" in (ROOT / "docs" / "install.md").read_text(encoding="utf-8")


def test_the_workspace_steps_install_what_rosdep_cannot_and_outdo_ubuntus_coverage(metadata):
    page = (ROOT / "docs" / "install.md").read_text(encoding="utf-8").replace("\\\n", " ")
    steps = page[page.index("source /opt/ros") : page.index("colcon build")]
    assert steps.index("apt install python3-venv") < steps.index("python3 -m venv")
    numpy, *words = shlex.split(re.search("^pip install (.*)", steps, re.M)[1])
    assert numpy.startswith("numpy==$(python")  # the system's own, whichever that is
    installed = {entry.name: entry for entry in map(Requirement, words)}
    assert not installed.pop("coverage").specifier.contains("7.6.0")
    keyless = {name for name, key in LIBRARIES.values() if not key}
    required = map(Requirement, metadata["install_requires"])
    assert installed == {entry.name: entry for entry in required if entry.name in keyless}


def test_both_descriptions_agree(metadata):
    for name in ("version", "description", "license", "maintainer"):
        assert MANIFEST.findtext(name) == metadata[name]


def test_every_node_and_graph_ships(metadata):
    shipped = {Path(file) for _, files in metadata["data_files"] for file in files}
    assert {Path("launch", f"{graph}.launch.py") for graph in GRAPHS} <= shipped
    assert {file.name for file in shipped if file.parent.name == "nodes"} == {*NODES, "composed"}
    for path in (ROOT / "nodes").iterdir():
        assert os.access(path, os.X_OK) and f'main("{path.name}")' in path.read_text()


def test_an_installed_package_finds_its_files(metadata, tmp_path, monkeypatch):
    for folder, files in metadata["data_files"]:
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copy(file, tmp_path / folder)
    monkeypatch.setattr(share, "__file__", tmp_path / "lib/python3.12/site-packages/semidense_slam/share.py")
    found = share.share_path("config", "mav.yaml")
    assert found.is_file() and found.is_relative_to(tmp_path.resolve())
