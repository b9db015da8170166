"""Parameters of the node, beside `RectifyConfig`."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter

PAIR_PREFIXES = ("", "pair2/", "pair3/")  # of each pair's topics


@dataclass(frozen=True)
class PairSettings(ParameterGroup):
    pairs: int = parameter(
        1, "Stereo pairs to rectify. The topics of the others start with `pair2/` and `pair3/`.", 1, 3
    )
    calib2: str = parameter("", "As `calib`, for the second pair.")
    calib3: str = parameter("", "As `calib`, for the third pair.")
