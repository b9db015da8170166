"""Where the map is kept. `io.map_file.MapFile` is the store on disk."""

from collections.abc import Mapping
from typing import Protocol

from semidense_slam.arrays import Array
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.pose_graph import GraphChanges
from semidense_slam.graph.views import View


class Store(Protocol):
    def load(self, rig: StereoRig) -> GraphChanges:
        """The saved graph. Raises SlamError if another camera made it."""

    def commit(self, changes: GraphChanges, views: Mapping[int, View]) -> None:
        """Save all of it, or raise SlamError and save nothing."""

    def view(self, vertex: int) -> View: ...

    def cloud(self, vertex: int) -> Array:
        """`View.cloud` alone."""

    def features(self, vertex: int) -> Array:
        """`View.features` alone."""


class MemoryStore:
    """For runs that save no map and are short enough to keep their views in memory."""

    def __init__(self) -> None:
        self._views: dict[int, View] = {}

    def load(self, rig: StereoRig) -> GraphChanges:
        return GraphChanges({}, {})

    def commit(self, changes: GraphChanges, views: Mapping[int, View]) -> None:
        self._views.update(views)

    def view(self, vertex: int) -> View:
        return self._views[vertex]

    def cloud(self, vertex: int) -> Array:
        return self._views[vertex].cloud

    def features(self, vertex: int) -> Array:
        return self._views[vertex].features
