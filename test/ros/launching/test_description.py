"""The launch files, on a stand-in that keeps configurations as `launch` does. That is not on PyPI."""

import runpy
import sys
from types import SimpleNamespace

import pytest

from semidense_slam.ros.launching import GRAPHS
from semidense_slam.ros.launching.plan import shown_arguments
from semidense_slam.share import share_path


class Declare:
    def __init__(self, name, *, default_value=None, description=None):
        self.name, self.default = name, default_value

    def execute(self, context):
        context.listed.append(self.name)
        context.launch_configurations.setdefault(self.name, self.default)


class Group:
    def __init__(self, actions, *, scoped=True):
        self.actions, self.scoped = actions, scoped

    def execute(self, context):
        before = dict(context.launch_configurations)
        for action in self.actions:
            action.execute(context)
        if self.scoped:
            context.launch_configurations = before


class Opaque:
    def __init__(self, *, function, args=()):
        self.function, self.args = function, args

    def execute(self, context):
        Group(self.function(context, *self.args), scoped=False).execute(context)


class Node(SimpleNamespace):
    sigterm_timeout = "5"

    def execute(self, context):
        context.nodes.append(self)


class LogInfo(SimpleNamespace):
    def execute(self, context):
        context.log.append(self.msg)


@pytest.fixture
def include(monkeypatch):
    launch = SimpleNamespace(
        DeclareLaunchArgument=Declare,
        GroupAction=Group,
        LaunchDescription=lambda actions: Group(actions, scoped=False),  # an include has no scope
        LogInfo=LogInfo,
        Node=Node,
        OpaqueFunction=Opaque,
        Shutdown=SimpleNamespace,
    )
    for name in ("launch", "launch.actions", "launch.launch_description", "launch_ros.actions"):
        monkeypatch.setitem(sys.modules, name, launch)

    def include(graph, given):
        context = SimpleNamespace(launch_configurations=dict(given), listed=[], nodes=[], log=[])
        file = runpy.run_path(share_path("launch", f"{graph}.launch.py"))
        file["generate_launch_description"]().execute(context)
        return context

    yield include
    sys.modules.pop("semidense_slam.ros.launching.description", None)


@pytest.mark.parametrize("graph", GRAPHS)
def test_an_include_lists_its_arguments_and_leaves_no_trace(include, monkeypatch, graph):
    given = {"camera.backend": "files", "camera.pair1.left": "flight", "out": "results", "map": "hall.yaml"}
    source = SimpleNamespace(
        calibration=SimpleNamespace(is_rectified=True, left=SimpleNamespace(lens=None)), imu=None
    )
    source.calibrations, source.further_pairs = [source.calibration], ()
    monkeypatch.setattr("semidense_slam.ros.settings.DatasetSettings.open", lambda *_: source)
    context = include(graph, given)
    assert context.listed == [entry.name for entry in shown_arguments(graph)]
    assert context.launch_configurations == given
    assert 'out:="results"' in context.nodes[-1].ros_arguments


def test_the_nodes_get_time_to_write_a_large_map(include):
    assert {float(node.sigterm_timeout) for node in include("slam", {}).nodes} == {300}
    assert {node.sigterm_timeout for node in include("slam", {"sigterm_timeout": "7"}).nodes} == {"7"}


def test_a_calibration_that_is_not_used_is_said_to_be(include):
    assert "calib is not used" in include("slam", {"calib": "camchain.yaml"}).log[0]
    assert include("slam", {"calib": "camchain.yaml", "raw": "true"}).log == []
