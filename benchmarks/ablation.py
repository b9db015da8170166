"""The paper's four variants on rendered loops, with the default parameters and with config/paper.yaml.

A fifth leaves out direct alignment. Every loop edge in the final graphs is checked against the truth. Takes
some minutes with cached renders. With the default arguments it writes its table in docs/benchmarks.md.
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
from semidense_slam.simulation.scenes import make_scene

_VARIANTS: dict[str, dict[str, object]] = {
    "`features`": {"mode": "features"},
    "`direct`": {"mode": "direct"},
    "`odometry` without direct alignment": {"mode": "odometry", "mapping.direct_alignment": False},
    "`odometry`": {"mode": "odometry"},
    "`slam`": {"mode": "slam"},
}
_FIRST_CONFIG_ONLY = ("bare",)
_FALSE_DEG = 3.0
_FALSE_M, _FALSE_WIDE_BASELINE_M = 0.15, 0.5

_METHOD = f"""`python benchmarks/ablation.py`. ATE in metres, as the geometric mean over seeds {{seeds}};
in brackets, the frames that were not tracked. A loop edge is false if it is off by {_FALSE_DEG:g}°
or by {_FALSE_M} m ({_FALSE_WIDE_BASELINE_M} m for the rigs with a baseline of half a metre). `direct` uses
no features, so it runs once for each scene."""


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


def run_variants(name: str, seed: int, configs: dict[str, Config]) -> dict[tuple[str, str], tuple]:
    """By the labels of the parameters and of the variant."""
    sequence, results = sequences.load(name, seed), {}
    for index, (label, config) in enumerate(configs.items()):
        for variant, changes in _VARIANTS.items():
            if not index or (variant != "`direct`" and name not in _FIRST_CONFIG_ONLY):
                results[label, variant] = run(sequence, config.updated(changes))
                progress(f"{name} {seed}, {label}, {variant}: ATE {results[label, variant][0]:.4f}")
    return results


def scene_rows(name: str, by_seed: list[dict[tuple[str, str], tuple]]) -> list[list[object]]:
    runs = {key: [results[key] for results in by_seed] for key in by_seed[0]}
    limit_m = (
        _FALSE_WIDE_BASELINE_M
        if make_scene(name, frames=2, rectified=True).rig.baseline_m > 0.3
        else _FALSE_M
    )
    rows = []
    for label in dict.fromkeys(label for label, _ in runs):
        cells, ate = [], {}
        for variant in _VARIANTS:
            if (label, variant) not in runs:
                cells.append("")
                continue
            errors, untracked, _ = zip(*runs[label, variant], strict=True)
            ate[variant] = np.exp(np.log(errors).mean())
            cells.append(f"{ate[variant]:#.3g}" + (f" ({sum(untracked)})" if any(untracked) else ""))
        loops = np.reshape([loop for *_, found in runs[label, "`slam`"] for loop in found], (-1, 2))
        false = (loops > (limit_m, _FALSE_DEG)).any(axis=1).sum()
        worst = "{:.3f} m, {:.2f}°".format(*loops.max(axis=0)) if len(loops) else "–"
        cut = f"{100 * (1 - ate['`slam`'] / ate['`odometry`']):.0f} %"
        rows.append([name, label, *cells, cut, f"{false} of {len(loops)}", worst])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sequences.add_selection(parser, ("room", "street", "bare"))
    parser.add_argument("--configs", nargs="+", default=["default", "paper"], help="names or files")
    args = parser.parse_args()
    configs = {
        name: Config() if name == "default" else read_config(find_config(Path(name))) for name in args.configs
    }
    cases = [(name, seed, configs) for name in args.names for seed in args.seeds]
    results = iter(sequences.in_parallel(run_variants, cases))
    rows = [row for name in args.names for row in scene_rows(name, [next(results) for _ in args.seeds])]
    header = [
        "Scene",
        "Parameters",
        *_VARIANTS,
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
