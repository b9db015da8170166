"""The paper's four variants on rendered loops, with the default parameters and with config/paper.yaml.

Every loop edge in the final graphs is checked against the truth. Takes about 10 minutes on 2 cores with
cached renders. With the default arguments it writes its table in docs/benchmarks.md.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import sequences
from reporting import publish, table
from sequences import Sequence, progress

from semidense_slam.config import Config
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.geometry import se3
from semidense_slam.io.config_file import find_config, read_config
from semidense_slam.pipeline import Slam
from semidense_slam.runner import Runner
from semidense_slam.warmup import warm_up

_MODES = ("features", "direct", "odometry", "slam")
_FALSE_DEG = 3.0
_FALSE_M, _FALSE_WIDE_BASELINE_M = 0.15, 0.5

_METHOD = f"""`python benchmarks/ablation.py`. ATE in metres, as the geometric mean over seeds {{seeds}};
in brackets, the frames that were not tracked. A loop edge is false if it is off by {_FALSE_DEG:g}°
or by {_FALSE_M} m ({_FALSE_WIDE_BASELINE_M} m for the rigs with a baseline of half a metre)."""


def run(sequence: Sequence, config: Config) -> tuple[float, int, list[tuple[float, float]]]:
    """ATE, untracked frames, and each loop edge's error in metres and degrees."""
    slam, stamps_ns = Slam(sequence.rig, config), []
    with Runner(slam, lambda keyframe: stamps_ns.append(keyframe.stamp_ns)) as runner:
        untracked = sum(not runner.track(frame).tracked for frame in sequence.frames)
    true_poses = sequence.truth.poses[np.searchsorted(sequence.truth.stamps_ns, stamps_ns)]  # by vertex
    errors = [
        se3.between(se3.between(true_poses[edge.source], true_poses[edge.target]), edge.T_source_target)
        for edge in slam.graph.edges()
        if edge.is_loop
    ]
    loops = [(se3.distance_m(T), float(np.degrees(se3.angle_rad(T)))) for T in errors]
    return absolute_error(slam.trajectory(), sequence.truth).rmse_m, untracked, loops


def scene_rows(name: str, seeds: list[int], configs: dict[str, Config]) -> list[list[object]]:
    runs: dict[tuple[str, str], list] = {(label, mode): [] for label in configs for mode in _MODES}
    for seed in seeds:
        sequence = sequences.load(name, seed)
        for (label, mode), results in runs.items():
            results.append(run(sequence, configs[label].updated({"mode": mode})))
            progress(f"{name} {seed}, {label}, {mode}: ATE {results[-1][0]:.4f}")
    limit_m = _FALSE_WIDE_BASELINE_M if sequence.rig.baseline_m > 0.3 else _FALSE_M
    rows = []
    for label in configs:
        cells, ate = [], {}
        for mode in _MODES:
            errors, untracked, _ = zip(*runs[label, mode], strict=True)
            ate[mode] = np.exp(np.log(errors).mean())
            cells.append(f"{ate[mode]:#.3g}" + (f" ({sum(untracked)})" if any(untracked) else ""))
        loops = np.reshape([loop for *_, found in runs[label, "slam"] for loop in found], (-1, 2))
        false = (loops > (limit_m, _FALSE_DEG)).any(axis=1).sum()
        worst = "{:.3f} m, {:.2f}°".format(*loops.max(axis=0)) if len(loops) else "–"
        cut = f"{100 * (1 - ate['slam'] / ate['odometry']):.0f} %"
        rows.append([name, label, *cells, cut, f"{false} of {len(loops)}", worst])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sequences.add_selection(parser, ("room", "street"))
    parser.add_argument("--configs", nargs="+", default=["default", "paper"], help="names or files")
    args = parser.parse_args()
    configs = {
        name: Config() if name == "default" else read_config(find_config(Path(name))) for name in args.configs
    }
    warm_up(progress)
    rows = [row for name in args.names for row in scene_rows(name, args.seeds, configs)]
    header = [
        "Scene",
        "Parameters",
        *(f"`{mode}`" for mode in _MODES),
        "Cut by loops",
        "False loops",
        "Worst loop",
    ]
    text = f"{table(header, rows)}\n\n{_METHOD.format(seeds=', '.join(map(str, args.seeds)))}"
    print(text)
    if not sys.argv[1:]:
        publish("ablation", text)


if __name__ == "__main__":
    main()
