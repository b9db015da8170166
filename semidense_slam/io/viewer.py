"""The map in Rerun while it grows, drawn as RViz draws it."""

import os
import sys
import sysconfig
import time
from pathlib import Path
from typing import Any

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io import drawing
from semidense_slam.io.atomic import ensure_writable
from semidense_slam.pipeline import Slam
from semidense_slam.values import Keyframe, RigFrame, TrackedFrame

_MAX_POINTS = 500_000
_MIN_REDRAW_PERIOD_S = 1.0
_REDRAW_SHARE = 0.1  # of the graph's thread, at most
_PATH_COLOUR = (1.0, 0.8, 0.2)


class Viewer:
    """Opens a window, or records to the file `path`. Its three hooks are those of `run_source`."""

    def __init__(self, path: Path | None = None) -> None:
        try:
            import rerun
            import rerun.blueprint
        except ImportError:
            raise SlamError('--view needs Rerun. In the source folder, run: pip install ".[view]"') from None
        self._rerun: Any = rerun
        self._stream = rerun.RecordingStream("semidense_slam")
        views: Any = rerun.blueprint
        layout = views.Horizontal(
            views.Spatial3DView(origin="map"), views.Spatial2DView(origin="depth"), column_shares=[2, 1]
        )
        if path:
            if path.suffix != ".rrd" or path.is_dir():
                raise SlamError(f"--view cannot record to {path}. Give a file whose name ends in .rrd.")
            ensure_writable(path.parent)
            self._stream.save(path, default_blueprint=layout)
        else:
            self._open_window(layout)
        self._stream.log("map", rerun.ViewCoordinates.RDF, static=True)
        self._T_map_reckoned = np.eye(4)  # a copy, since only the graph's thread may touch the graph
        self._first_ns: int | None = None
        self._redraw_at = 0.0

    def on_frame(self, slam: Slam, images: RigFrame, frame: TrackedFrame) -> None:
        self._set_time(frame.stamp_ns)
        lines = drawing.frustum_lines(
            slam.whole_rig.views, (self._T_map_reckoned @ frame.T_reckoned_cam)[None]
        )
        self._stream.log("map/camera", self._rerun.LineStrips3D(lines, colors=_bytes(drawing.FRAME_COLOUR)))

    def on_keyframe(self, slam: Slam, keyframe: Keyframe) -> None:
        self._T_map_reckoned = slam.graph.T_map_reckoned
        self._set_time(keyframe.stamp_ns)
        picture = self._rerun.Image(drawing.coloured_depth(slam.rig, keyframe), color_model="BGR")
        self._stream.log("depth", picture.compress(jpeg_quality=90))
        if (start := time.monotonic()) >= self._redraw_at:
            self._draw_map(slam)
            self._redraw_at = start + max(_MIN_REDRAW_PERIOD_S, (time.monotonic() - start) / _REDRAW_SHARE)

    def on_end(self, slam: Slam) -> None:
        self._draw_map(slam)
        self._stream.disconnect()

    def _open_window(self, layout: Any) -> None:
        if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
            raise SlamError("There is no screen for --view. Record to a file with --view FILE.rrd.")
        program = Path(sysconfig.get_path("scripts"), "rerun")  # not on PATH, unless the venv is activated
        self._rerun.spawn(
            recording=self._stream,
            default_blueprint=layout,
            hide_welcome_screen=True,
            executable_path=str(program) if program.is_file() else None,
        )

    def _set_time(self, stamp_ns: int) -> None:
        if self._first_ns is None:
            self._first_ns = stamp_ns
        self._stream.set_time("time", duration=(stamp_ns - self._first_ns) / 1e9)

    def _draw_map(self, slam: Slam) -> None:
        """Static, so that each drawing replaces the last and a loop closure moves everything."""
        rerun, graph, size = self._rerun, slam.graph, slam.rig.baseline_m
        cloud, trajectory, vertices, edges = (
            graph.point_cloud(_MAX_POINTS),
            graph.trajectory(),
            graph.vertices(),
            graph.edges(),
        )
        positions = trajectory.poses[:, :3, 3]
        frusta = drawing.frustum_lines(
            slam.whole_rig.views, np.array(list(vertices.values())).reshape(-1, 4, 4)
        )
        ends = np.array([vertices[end][:3, 3] for edge in edges for end in (edge.source, edge.target)])
        errors = drawing.error_colours(np.array([edge.error for edge in edges]))
        parts = {
            "cloud": rerun.Points3D(cloud.points, colors=cloud.intensities[:, None].repeat(3, axis=1)),
            "path": rerun.LineStrips3D([positions], colors=_bytes(_PATH_COLOUR)),
            "frames": rerun.Points3D(
                positions[trajectory.tracked], colors=_bytes(drawing.FRAME_COLOUR), radii=0.1 * size
            ),
            "keyframes": rerun.LineStrips3D(frusta, colors=_bytes(drawing.KEYFRAME_COLOUR)),
            "edges": rerun.LineStrips3D(ends.reshape(-1, 2, 3), colors=_bytes(errors), radii=0.04 * size),
        }
        for name, part in parts.items():
            self._stream.log(f"map/{name}", part, static=True)


def _bytes(colours: Array | tuple[float, ...]) -> Array:
    return np.rint(np.reshape(colours, (-1, 3)) * 255).astype(np.uint8)
