import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.graph import occupancy
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.graph.occupancy import FREE, OCCUPIED, OccupancyMapper

BAND_M = (0.3, 1.8)


def mapper_of(room, resolution_m=0.1):
    return OccupancyMapper(room.views[0].T_reckoned_cam, resolution_m, *BAND_M)


def cells_at(grid, points):
    x, y = np.unique(np.floor((points[:, :2] - grid.origin_m) / grid.resolution_m).astype(int), axis=0).T
    return grid.cells[y, x]


def test_the_live_grid_is_true_after_a_loop_closes_and_recasts_only_what_moved(room, monkeypatch):
    graph, mapper = KeyframeGraph(room.scene.rig, GraphConfig()), mapper_of(room)
    obstacles, grids = room.scene.surface_points(0.04, BAND_M), []
    assert mapper.update(graph) is None
    for index, keyframe in enumerate(room.keyframes(bias=np.array([0.004, 0, 0, 0, 0.002, 0]))):
        graph.add_keyframe(keyframe)
        if index % 5 == 0:
            grids.append(mapper.update(graph))
    drifted, cells = cells_at(grids[8], obstacles), cells_at(grids[-1], obstacles)
    assert np.mean(cells == FREE) < 0.01 < np.mean(drifted == FREE)
    assert np.mean(cells == OCCUPIED) > 0.4 and np.sum(grids[-1].cells == FREE) * 0.1**2 > 30
    live, fresh = mapper.update(graph), mapper_of(room).update(graph)
    assert np.mean(cells_at(live, obstacles) == cells_at(fresh, obstacles)) > 0.85
    monkeypatch.setattr(graph, "keyframe_points", None)
    np.testing.assert_array_equal(mapper.update(graph).cells, live.cells)


def test_the_vehicle_stands_in_free_space(room):
    grid = mapper_of(room).update(room.fly(room.keyframes(range(10))))
    assert np.all(cells_at(grid, np.array([view.T_reckoned_cam[:3, 3] for view in room.views[:10]])) == FREE)


def test_a_large_area_gets_coarser_cells(room, monkeypatch):
    monkeypatch.setattr(occupancy, "MAX_CELLS", 30_000)
    grid = mapper_of(room).update(room.fly(room.keyframes(range(30))))
    assert grid.resolution_m == 0.2 and grid.cells.size < 30_000 and np.any(grid.cells == OCCUPIED)


def test_a_band_upside_down_is_refused():
    with pytest.raises(SlamError, match="heights"):
        OccupancyMapper(np.eye(4), 0.05, 1.0, 0.5)
