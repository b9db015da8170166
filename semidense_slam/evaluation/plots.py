"""The pictures of `run` and `evaluate`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from semidense_slam.arrays import Array
from semidense_slam.evaluation.metrics import AbsoluteError
from semidense_slam.evaluation.mosaic import mosaic
from semidense_slam.evaluation.plan import plan_axes, rasterize
from semidense_slam.geometry import se3
from semidense_slam.io import atomic
from semidense_slam.values import Keyframe, PointCloud, Trajectory

_PAPER, _PANEL, _GRID, _INK, _FAINT = "#11151c", "#090c11", "#262d3a", "#e6e9ef", "#8d96a7"
_ESTIMATE, _LOST = "#ff5fa2", "#ffc94d"
_FINDINGS = ("#4dd2ff", "#7dff8a", "#c79bff", "#ff8a4d")
_STYLE: Any = {
    "figure.facecolor": _PAPER,
    "savefig.facecolor": _PAPER,
    "axes.facecolor": _PANEL,
    "axes.edgecolor": _GRID,
    "axes.labelcolor": _FAINT,
    "axes.titlelocation": "left",
    "axes.titlesize": 12,
    "axes.axisbelow": True,
    "grid.color": _GRID,
    "text.color": _INK,
    "text.parse_math": False,
    "xtick.color": _FAINT,
    "ytick.color": _FAINT,
    "legend.frameon": False,
    "font.size": 10,
}
_DPI = 100


def draw_overview(
    path: Path,
    title: str,
    caption: str,
    trajectory: Trajectory,
    cloud: PointCloud,
    keyframe: Keyframe | None,
    error: AbsoluteError | None,
    findings: Sequence[Mapping[str, Any]] = (),
) -> None:
    axes = plan_axes(trajectory.poses, error)
    with _figure(path, (18, 10), title, caption) as figure:
        _draw_map(figure.add_axes((0.04, 0.06, 0.55, 0.8)), trajectory, cloud, axes)
        panel = figure.add_axes((0.635, 0.52, 0.345, 0.34))
        _draw_trajectory(panel, trajectory, error, axes)
        _mark_findings(panel, trajectory.poses[:, :3, 3] @ axes[:2].T, findings)
        _draw_depth(figure.add_axes((0.635, 0.095, 0.345, 0.335)), keyframe)


def draw_comparison(path: Path, title: str, caption: str, error: AbsoluteError, has_stamps: bool) -> None:
    with _figure(path, (14, 7), title, caption) as figure:
        axes = plan_axes(error.estimate.poses, error)
        _draw_trajectory(figure.add_axes((0.06, 0.09, 0.45, 0.72)), error.estimate, error, axes)
        panel = figure.add_axes((0.58, 0.09, 0.4, 0.72))
        stamps_ns = error.estimate.stamps_ns
        along = (stamps_ns - stamps_ns[0]) / 1e9 if has_stamps else np.arange(len(stamps_ns))
        panel.plot(along, error.errors_m, color=_ESTIMATE, linewidth=1.2)
        panel.axhline(error.rmse_m, color=_INK, linewidth=1, label="RMSE")
        panel.axhline(error.median_m, color=_FAINT, linewidth=1, linestyle="--", label="median")
        panel.set(title="Position error", xlabel="s" if has_stamps else "frame", ylabel="m", ylim=(0, None))
        _finish(panel)


@contextmanager
def _figure(path: Path, size_inches: tuple[float, float], title: str, caption: str) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # of a path in a script that the font lacks
        figure = Figure(size_inches, _DPI)  # not pyplot, which wants a display and keeps global state
        printable = title.encode(errors="replace").decode()
        figure.text(0.04, 0.95, printable if len(title) < 100 else f"…{printable[-99:]}", size=16)
        figure.text(0.04, 0.95 - 0.32 / size_inches[1], caption, size=12, color=_FAINT)
        yield figure
        with atomic.replacing(path) as draft:
            figure.savefig(draft, dpi=_DPI)


def _draw_map(panel: Axes, trajectory: Trajectory, cloud: PointCloud, axes: Array) -> None:
    path, points = trajectory.poses[:, :3, 3] @ axes.T, cloud.points @ axes.T.astype(np.float32)
    sample = points[:: 1 + len(points) // 50_000] if len(points) else path
    bounds = np.vstack([np.percentile(sample, [1, 99], axis=0), path])[:, :2]
    pixels = np.array(panel.bbox.size, int)
    cell_m = max(1.08 * (np.ptp(bounds, axis=0) / pixels).max(), 1e-3)
    low = (bounds.min(axis=0) + bounds.max(axis=0) - pixels * cell_m) / 2
    high = low + pixels * cell_m
    counts, heights = rasterize(points, low, cell_m, (pixels[1], pixels[0]))

    # Walls, trunks and cars stack many points in one cell, and so shine out from the ground.
    crowded = np.percentile(counts[counts > 0], 97) if counts.any() else 1
    alpha = (counts > 0) * (0.25 + 0.75 * np.log1p(counts) / np.log1p(crowded)).clip(max=1)
    lowest, highest = np.percentile(sample[:, 2], [2, 98])
    extent = low[0], high[0], low[1], high[1]
    shades = matplotlib.colors.ListedColormap(matplotlib.colormaps["turbo"](np.linspace(0.12, 0.9, 256)))
    image = panel.imshow(
        heights,
        shades,
        vmin=lowest,
        vmax=highest + 1e-3,
        alpha=alpha,
        origin="lower",
        extent=extent,
        interpolation="nearest",
    )
    panel.plot(*path[:, :2].T, color="white", linewidth=1.4)
    panel.plot(*path[0, :2], "o", color="white", markersize=5)
    panel.set(title="Map from above", xlabel="m", xlim=extent[:2], ylim=extent[2:])
    _colour_bar(panel, image, (0.72, 0.045, 0.25, 0.012)).ax.set_title("height, m", size=10, color=_FAINT)


def _draw_trajectory(panel: Axes, trajectory: Trajectory, error: AbsoluteError | None, axes: Array) -> None:
    path = trajectory.poses[:, :3, 3] @ axes[:2].T
    if error is not None:
        truth = se3.transform(se3.inverse(error.T_truth_estimate), error.truth.poses[:, :3, 3]) @ axes[:2].T
        panel.plot(*truth.T, color=_FAINT, linewidth=3.5, alpha=0.7, label="truth")
    panel.plot(*path.T, color=_ESTIMATE, linewidth=1.4, label="estimate")
    if trajectory.tracked is not None and not trajectory.tracked.all():
        panel.plot(*path[~trajectory.tracked].T, ".", color=_LOST, markersize=4, label="not tracked")
    panel.plot(*path[0], "o", color="white", markersize=5, label="start")
    panel.set_aspect("equal", "datalim")
    panel.set(title="Trajectory", xlabel="m")
    _finish(panel)


def _mark_findings(panel: Axes, path: Array, findings: Sequence[Mapping[str, Any]]) -> None:
    """A band along the frames of each, in its code's colour."""
    codes = list(dict.fromkeys(finding["code"] for finding in findings))
    for rank, code in enumerate(codes):
        colour = _FINDINGS[rank % len(_FINDINGS)]
        for finding in (finding for finding in findings if finding["code"] == code):
            span = path[finding["first_frame"] : finding["last_frame"] + 1].T
            panel.plot(
                *span, "o-", color=colour, alpha=0.45, linewidth=9, markersize=11, markevery=[0], zorder=1
            )
        panel.text(0.015, 0.97 - 0.06 * rank, code, color=colour, va="top", transform=panel.transAxes)


def _draw_depth(panel: Axes, keyframe: Keyframe | None) -> None:
    panel.set(title="Depth of the last keyframe", xticks=[], yticks=[])
    if keyframe is None or not any(view.depth.inverse_depth.any() for view in keyframe.views):
        panel.text(0.5, 0.5, "no depth", color=_FAINT, ha="center", transform=panel.transAxes)
        return
    grey, inverse_depth = mosaic(keyframe)
    near_m, far_m = np.percentile(1 / inverse_depth[inverse_depth > 0], [1, 98]) * (1, 1.01)
    panel.imshow(grey, "gray", vmin=0, vmax=380)
    depth_m = 1 / np.ma.masked_less_equal(inverse_depth, 0)
    image = panel.imshow(depth_m, "turbo_r", LogNorm(near_m, far_m), interpolation="nearest")
    bar = _colour_bar(panel, image, (0, -0.07, 1, 0.035))
    ticks = np.geomspace(near_m, far_m, 5)
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:.3g} m" for tick in ticks])
    bar.minorticks_off()


def _colour_bar(panel: Axes, image: Any, place: tuple[float, float, float, float]) -> Any:
    opaque = matplotlib.cm.ScalarMappable(image.norm, image.cmap)
    return panel.figure.colorbar(opaque, panel.inset_axes(place), orientation="horizontal")


def _finish(panel: Axes) -> None:
    panel.grid()
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0.1, columnspacing=1.2)
