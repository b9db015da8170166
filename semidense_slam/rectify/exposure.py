"""The gain of a view of the periphery, whose texture vignetting may dim to less than a step of 8 bits."""

from collections.abc import Sequence

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.rectify.bit_depth import BitDepth

_LEAST_MEAN = 80.0  # grey levels: leaves room for what is three times as bright
_MAX_GAIN = 8.0  # more would only show noise
_PROBE_STEP = 12  # pixels of the view


def probes(table: Array, usable: Array, raw_size: tuple[int, int]) -> Array:
    """Flat indices of raw pixels, spread evenly over the view."""
    sparse = np.s_[::_PROBE_STEP, ::_PROBE_STEP]
    x, y = table[sparse][usable[sparse]].round().astype(np.intp).T
    return np.ravel_multi_index((y, x), raw_size[::-1], mode="clip")


class Exposure:
    """The gain depends on one frame alone, so it is the same whichever other frames are looked at."""

    def __init__(self, probes_by_side: Sequence[Array]) -> None:
        self._probes = probes_by_side

    def gain(self, raw: Sequence[Image], depth: BitDepth) -> float:
        """For both cameras, by the brighter. It spends only the bits that the input has beyond 8."""
        steps = 2.0 ** (depth.of(raw[0]) - 8)
        sides = zip(raw, self._probes, strict=True)
        mean = max(float(image.take(at).sum()) / max(len(at), 1) for image, at in sides) / steps
        return max(_LEAST_MEAN / max(mean, _LEAST_MEAN / min(steps, _MAX_GAIN)), 1.0)
