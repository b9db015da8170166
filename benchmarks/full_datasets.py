"""Our ATE on KITTI odometry 00–10 and EuRoC V1 and V2, beside that of Krombach et al. 2018.

Give the folder that holds KITTI's `sequences` and `poses`, the one that holds EuRoC's `V1_01_easy` and so on,
or both. At 40 frames a second, KITTI's 23,201 frames take 10 minutes and EuRoC's 13,300 take 6.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from reporting import CACHE, table
from sequences import progress

from semidense_slam.cli.session import run_source
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.io.config_file import find_config, read_config
from semidense_slam.io.sources import open_source

# The frames of each sequence, and the paper's RMSE and median in metres.
_KITTI = {
    "00": (4541, 5.79, 4.54),
    "01": (1101, 61.55, 54.57),
    "02": (4661, 18.99, 14.38),
    "03": (801, 0.63, 0.52),
    "04": (271, 0.67, 0.46),
    "05": (2761, 5.47, 4.14),
    "06": (1101, 2.06, 1.80),
    "07": (1101, 2.34, 1.67),
    "08": (4071, 8.42, 7.04),
    "09": (1591, 5.46, 3.33),
    "10": (1201, 1.68, 1.37),
}
_EUROC = {
    "V1_01": (2912, 0.12, 0.11),
    "V1_02": (1710, 0.11, 0.10),
    "V1_03": (2149, 0.75, 0.45),
    "V2_01": (2280, 0.18, 0.12),
    "V2_02": (2348, 0.27, 0.22),
    "V2_03": (1922, 0.87, 0.66),
}
_HEADER = ["Sequence", "Frames tracked", "Loops", "Our ATE (median), m", "The paper's, m"]


def find(roots: list[Path], name: str) -> Path | None:
    pattern = name if name in _KITTI else f"{name}*"
    places = (f"{above}{pattern}" for above in ("", "*/", "*/*/"))
    return next(
        (path for place in places for root in roots for path in sorted(root.glob(place)) if path.is_dir()),
        None,
    )


def dataset_rows(paper: dict[str, tuple[int, float, float]], args: argparse.Namespace) -> list[list[object]]:
    config = read_config(find_config(args.config)) if args.config else Config()
    rows: list[list[object]] = []
    compared = []
    for name, (frames, *published) in paper.items():
        if (folder := find(args.folders, name)) is None:
            continue
        progress(str(folder))
        try:
            report = run_source(open_source(folder), config, args.out / name)
        except SlamError as error:
            progress(f"error: {error}")
            rows.append([name, "failed", "", "", ""])
            continue
        if report["signal"]:
            sys.exit(128 + report["signal"])
        row = [name, f"{report['tracked_frames']} of {report['frames']}", report["loop_closures"]]
        if "ate_rmse_m" not in report:
            rows.append([*row, "no truth", _errors(*published)])
            continue
        ours = report["ate_rmse_m"], report["ate_median_m"]
        if report["frames"] < 0.98 * frames:
            rows.append([*row, _errors(*ours), f"not comparable: the whole has {frames} frames"])
        else:
            rows.append([*row, _errors(*ours), _errors(*published)])
            compared.append([*ours, *published])
    if compared:
        mean = np.mean(compared, axis=0)
        rows.append([f"**Mean of {len(compared)}**", "", "", _errors(*mean[:2]), _errors(*mean[2:])])
    return rows


def _errors(rmse_m: float, median_m: float) -> str:
    return f"{rmse_m:.2f} ({median_m:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER")
    parser.add_argument("--config", type=Path, help="a file, or kitti, euroc or paper")
    parser.add_argument("--out", type=Path, default=CACHE / "full_datasets", help="for each run's results")
    args = parser.parse_args()
    rows = dataset_rows(_KITTI, args) + dataset_rows(_EUROC, args)
    if not rows:
        sys.exit(
            f"error: {args.folders[0]} holds no folder 00 … 10 or V1_01… V2_03…. Give the dataset's root."
        )
    print(table(_HEADER, rows))


if __name__ == "__main__":
    main()
