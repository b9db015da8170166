"""Images that come twice: on both sides of a pair, or again in the next."""

import math

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.values import Condition, StereoFrame

_NONE = Condition(0)
_STRIDE = 13
_CHANGED_SHARE = 0.5  # of the pixels, that noise or motion changes from one frame to the next
_STOPPABLE = 1.5, 1.5  # m/s and rad/s, from which a simulated robot may halt within a frame


class RepeatWatch:
    """A real camera never gives the same image twice. A simulated one does whenever it stands."""

    def __init__(self) -> None:
        self._before: tuple[Image, Image] | None = None
        self._was_changing = self._is_noise_free = False
        self._condition = _NONE  # on the images that are being repeated

    def inspect(self, frame: StereoFrame, velocity: Array) -> Condition:
        """`velocity` is the last one measured."""
        left, right = samples = tuple(
            image[::_STRIDE, ::_STRIDE].copy() for image in (frame.left, frame.right)
        )
        before, self._before = self._before, (left, right)
        if left.tobytes() == right.tobytes() and _is_textured(left):
            return Condition.IDENTICAL_IMAGES
        if before is None:
            return _NONE
        shares = [np.count_nonzero(new != old) / new.size for new, old in zip(samples, before, strict=True)]
        if not any(share == 0 and _is_textured(new) for share, new in zip(shares, samples, strict=True)):
            self._was_changing, self._condition = bool(max(shares) > _CHANGED_SHARE), _NONE
        elif max(shares) > _CHANGED_SHARE:  # one side goes on
            return Condition.FROZEN
        elif self._was_changing:
            can_stop = math.hypot(*velocity[:3]) < _STOPPABLE[0] and math.hypot(*velocity[3:]) < _STOPPABLE[1]
            is_exact = self._is_noise_free or _has_no_noise(frame.left)
            self._was_changing, self._condition = False, _NONE if can_stop and is_exact else Condition.FROZEN
        elif not self._condition:
            self._is_noise_free = True
        return self._condition


def are_identical(left: Image, right: Image) -> bool:
    row = len(left) // 2 // _STRIDE * _STRIDE
    if left[row : row + 1, ::_STRIDE].tobytes() != right[row : row + 1, ::_STRIDE].tobytes():
        return False  # without fetching the rest from memory
    samples = left[::_STRIDE, ::_STRIDE]
    return np.array_equal(samples, right[::_STRIDE, ::_STRIDE]) and _is_textured(samples)


def _is_textured(samples: Image) -> bool:
    """Black or burnt-out images are alike for a reason of their own."""
    return int(samples.max()) - int(samples.min()) > 16


def _has_no_noise(image: Image) -> bool:
    """Whether the smoothest parts of the mid-tones are smoother than any sensor's."""
    height, width = (side // 8 * 8 for side in image.shape)
    blocks = image[:height, :width].reshape(height // 8, 8, width // 8, 8).swapaxes(1, 2).reshape(-1, 8, 8)
    blocks = blocks[(blocks.min(axis=(1, 2)) > 30) & (blocks.max(axis=(1, 2)) < 225)].astype(np.int16)
    roughness = np.abs(np.diff(np.diff(blocks, axis=1), axis=2)).mean(axis=(1, 2))
    return len(roughness) > 0 and float(np.percentile(roughness, 2)) < 0.15
