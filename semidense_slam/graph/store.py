"""Where the map is kept. `io.map_file.MapFile` is the store on disk."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.pose_graph import GraphChanges
from semidense_slam.graph.views import View


class Store(Protocol):
    def load(self, rig: StereoRig) -> GraphChanges:
        """The saved graph, in the frame of its first camera as `rig` would have rectified that."""

    def commit(self, changes: GraphChanges, views: Mapping[int, Sequence[View]]) -> None:
        """Save all of it, or raise SlamError and save nothing. A vertex's views replace those it had."""

    def views(self, vertex: int) -> Sequence[View]: ...


class MemoryStore:
    """For runs that save no map and are short enough to keep their views in memory."""

    def __init__(self) -> None:
        self._views: dict[int, Sequence[View]] = {}

    def load(self, rig: StereoRig) -> GraphChanges:
        return GraphChanges({}, {})

    def commit(self, changes: GraphChanges, views: Mapping[int, Sequence[View]]) -> None:
        self._views.update(views)

    def views(self, vertex: int) -> Sequence[View]:
        return self._views[vertex]
