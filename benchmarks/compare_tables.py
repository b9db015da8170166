"""The Markdown of compare.py, from its raw results."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from reporting import table
from sequences import REAL

Runs = dict[str, list[dict[str, Any]]]  # by system

_COSTS = (  # field, heading, decimals
    ("tracking_ms", "Tracking, median ms", 1),
    ("slowest_ms", "99th percentile, ms", 1),
    ("cpu_ms", "CPU a frame, ms", 1),
    ("memory_mb", "Peak memory, MB", 0),
    ("full_memory_mb", "`run` / with 10⁶ words, MB", 0),
    ("first_pose_s", "First pose, s", 1),
)


def tables(results: dict[str, Runs]) -> str:
    """`results` is by sequence; a rendered one is labelled with its scene and seed."""
    return "\n\n".join([_accuracy(results), _costs(results), _method(results)])


def _medians(runs: Runs, field: str) -> tuple[float, float]:
    """Ours and ORB-SLAM3's; NaN without a figure."""
    values = (
        [run[field] for run in runs.get(name, ()) if run.get(field) is not None] for name in ("ours", "orb")
    )
    ours, orb = (float(np.median(found)) if found else math.nan for found in values)
    return ours, orb


def _text(value: float, style: str) -> str:
    return "–" if math.isnan(value) else format(value, style)


def _accuracy(results: dict[str, Runs]) -> str:
    def errors(values: Iterable[tuple[float, float]]) -> list[str]:
        return [
            text
            for ours, orb in values
            for text in (_text(ours, "#.3g"), _text(orb, "#.3g"), _text(ours / orb, ".2f"))
        ]

    rows, real = [], []
    for label, runs in results.items():
        ates = [_medians(runs, field) for field in ("live_ate_m", "ate_m")]
        untracked = (
            max((run["untracked"] for run in runs.get(name, ())), default="–") for name in ("ours", "orb")
        )
        frames = next((system[0]["frames"] for system in runs.values()), "–")
        rows.append([label, frames, *errors(ates), " / ".join(map(str, untracked))])
        if label in REAL:
            real.append(ates)
    if real:  # a system that lacks one figure has no mean, since that would be over easier sequences
        mean = np.exp(np.log(real).mean(axis=0))
        rows.append([f"**Geometric mean of the real {len(real)}, stereo**", "", *errors(mean), ""])
    columns = [
        heading
        for when in ("Live", "Final")
        for heading in (f"{when} ATE ours, m", "ORB-SLAM3, m", "Ours ÷ its")
    ]
    return table(["Sequence, seed", "Frames", *columns, "Untracked, ours / its"], rows)


def _costs(results: dict[str, Runs]) -> str:
    scenes: dict[str, Runs] = {}
    for label, runs in results.items():
        for system, own in runs.items():
            scenes.setdefault(label.split()[0], {}).setdefault(system, []).extend(own)
    rows = []
    for scene, runs in scenes.items():
        rows.append([scene])
        for field, _, decimals in _COSTS:
            ours, orb = _medians(runs, field)
            cell = " / ".join(_text(value, f",.{decimals}f") for value in (ours, orb))
            has_ratio = field.endswith("_ms") and not math.isnan(orb / ours)
            rows[-1].append(f"{cell} ({orb / ours:.1f}×)" if has_ratio else cell)
    return table(["Ours / ORB-SLAM3", *(heading for _, heading, _ in _COSTS)], rows)


def _method(results: dict[str, Runs]) -> str:
    ours, orb = ([run for runs in results.values() for run in runs.get(name, ())] for name in ("ours", "orb"))

    def stated(field: str, runs: list[dict[str, Any]]) -> str:
        return " and ".join(sorted({run[field] for run in runs})) or "none"

    vocabulary = stated("vocabulary", orb)
    origin = "" if vocabulary == "ORBvoc.txt" else ", which is not its stock one"
    crashes = [sum(run["crashes"] for run in runs) for runs in (ours, orb)]
    notes = [
        f"`python benchmarks/compare.py` on {stated('hardware', ours + orb)}.",
        "Both get the same rectified frames. Ours has one configuration throughout. ORB-SLAM3 has its "
        f"authors' KITTI or EuRoC settings, and the vocabulary `{vocabulary}`{origin}.",
        "Both get them at the camera's rate, in turns, with one thread for OpenCV, and may finish their "
        "optimisations. With `+IMU` both are stereo-inertial.",
        "ATE is the RMSE after rigid alignment. Live is that of the poses that each gave at once, for the "
        "frames that it tracked; final is that of the finished trajectory, ours over every frame. "
        "ORB-SLAM3's are both over its largest map.",
        "Real sequences show the median of three runs, and the most untracked "
        "frames of any. Rendered ones are single runs, and ORB-SLAM3's vary from one to the next.",
        "Rendered scenes, which have a seed, have an exact calibration and no reflections, and we cannot "
        "explain ORB-SLAM3's errors on them. Go by the real rows.",
        "Costs are medians over the runs. Tracking is the wall time of the call that gives a frame's pose. "
        "We detect a keyframe's features after that call, so they count only as CPU. That is of all threads, "
        "without start-up, reading and rectification. First pose counts from the start of the process.",
        "Memory is the process's resident peak. Beside it stand that of `semidense-slam run`, which "
        "also decodes, rectifies and plots, and ORB-SLAM3's with a vocabulary of the stock size.",
    ]
    if any(len({own[0].get("began_s") for own in runs.values()}) > 1 for runs in results.values()):
        notes.append("**The two systems were measured at different times, so their times do not compare.**")
    if any(crashes):
        notes.append(
            "A crashed run is tried once more. Ours crashed {} times, ORB-SLAM3 {}.".format(*crashes)
        )
    return "\n".join(f"- {note}" for note in notes)
