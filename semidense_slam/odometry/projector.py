"""A projector's dots, which move with the camera and would make it seem to stand still."""

from collections import deque
from dataclasses import replace

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import kernel
from semidense_slam.odometry.matching import FeatureFrame
from semidense_slam.values import StereoFrame

_RING = np.array([(4, 0), (3, 3), (0, 4), (-3, 3), (-4, 0), (-3, -3), (0, -4), (3, -3)])
_DOTTED_SHARE = 0.4  # of the matched features; gravel and foliage reach a quarter
_SUSPECT_SHARE = 0.15  # will do, if they stay while the rest moves
_DOTS_STAYING, _OTHERS_STAYING = 0.6, 0.3
_MIN_DOTS = 60
_OPENING = np.ones((7, 7), np.uint8)
_STAYING_CORRELATION = 0.25
_MOVED_FRAMES = 3


class DotFilter:
    """Takes the dots out of the images from the first frame that is full of them, until they are gone or have
    shown themselves to be part of the world.
    """

    def __init__(self) -> None:
        self.is_on = False
        self._dots: Image | None = None  # what was taken out of the last left image
        self._moved = 0  # frames in a row in which the dots did not stay
        self._are_world = False
        self._earlier: deque[Image] = deque(maxlen=3)  # left images that were not filtered

    def notices(self, features: FeatureFrame) -> bool:
        """Switches on, if a frame that was not filtered is full of dots."""
        chosen = features.pairs[:, 0]
        image, us, vs = features.images.left, features.left.u[chosen], features.left.v[chosen]
        is_dot = _find_dots(image, us, vs)
        dots = int(np.count_nonzero(is_dot))
        is_dotted = dots > max(_DOTTED_SHARE * len(chosen), _MIN_DOTS) or (
            dots > max(_SUSPECT_SHARE * len(chosen), _MIN_DOTS / 2)
            and any(_only_dots_stay(before, image, us, vs, is_dot) for before in self._earlier)
        )
        self._earlier.append(image)
        self._are_world &= dots > _MIN_DOTS / 2
        self.is_on, self._dots, self._moved = is_dotted and not self._are_world, None, 0
        return self.is_on

    def apply(self, frame: StereoFrame) -> StereoFrame:
        left, right = (
            cv2.morphologyEx(image, cv2.MORPH_OPEN, _OPENING) for image in (frame.left, frame.right)
        )
        before, self._dots = self._dots, cv2.subtract(frame.left, left)
        if before is not None:
            stays = cv2.matchTemplate(self._dots[::3].copy(), before[::3].copy(), cv2.TM_CCOEFF_NORMED)[0, 0]
            self._moved = 0 if stays > _STAYING_CORRELATION else self._moved + 1
            if self._moved >= _MOVED_FRAMES:
                self.is_on, self._are_world = False, True
        return replace(frame, left=left, right=right)


def _only_dots_stay(before: Image, image: Image, us: Array, vs: Array, is_dot: Array) -> bool:
    """Whether the dots were in the same places `before`, and most other features were not."""
    if np.mean(_find_dots(before, us[is_dot], vs[is_dot])) < _DOTS_STAYING:
        return False
    columns, rows = (
        np.rint(along[~is_dot, None]).astype(int) + step
        for along, step in zip((us, vs), _RING.T, strict=True)
    )
    ring = image[rows, columns].astype(float)
    changes = (ring - before[rows, columns]).std(axis=1)
    return bool(np.count_nonzero(changes < 0.3 * ring.std(axis=1)) < _OTHERS_STAYING * len(ring))


@kernel
def _find_dots(image: Image, us: Array, vs: Array) -> Array:
    """The features that are bright and small, and clear of all around them."""
    is_dot = np.empty(len(us), np.bool_)
    for i in range(len(us)):
        u, v = int(us[i] + 0.5), int(vs[i] + 0.5)
        darkest, brightest = 255, 0
        for k in range(len(_RING)):
            value = int(image[v + _RING[k, 1], u + _RING[k, 0]])
            darkest, brightest = min(darkest, value), max(brightest, value)
        centre = int(image[v, u])
        is_dot[i] = centre - brightest > max(0.5 * (centre - darkest), 15)
    return is_dot
