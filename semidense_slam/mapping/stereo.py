"""Instant stereo: a depth map from one rectified pair."""

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.misalignment import correction
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import kernel, simd
from semidense_slam.mapping import elas
from semidense_slam.mapping.block_matching import MAX_VALUE, RADIUS, match_cells
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.mapping.row_alignment import align_rows
from semidense_slam.mapping.subpixel import fit_pixels
from semidense_slam.values import DepthMap

_NEARNESS = 1.25
_WIDEST_PX = 512
_SPECKLE_CELLS = 6
_SPECKLE_PIXELS = 50
_UNFITTED_VARIANCE_PX2 = 1.0  # of a dense disparity that only the prior supports


class StereoMatcher:
    def __init__(self, rig: StereoRig, config: MappingConfig) -> None:
        rig.require_size(32)
        self.rig, self._config = rig, config
        self._left_valid = rig.interior(rig.left_mask, RADIUS)
        self.right_valid = rig.interior(rig.right_mask, RADIUS)
        v, u = np.ogrid[: rig.height, : rig.width]
        gain, unit = config.radial_variance_gain, rig.focal_baseline**-2
        # Their sum scales the variance by 1 + gain·r², and into inverse depth.
        self._by_column = (unit * (1 + gain * ((u - rig.cx) / rig.fx) ** 2)).astype(np.float32)
        self._by_row = (unit * gain * ((v - rig.cy) / rig.fy) ** 2).astype(np.float32)

    def gradient_pixels(self, image: Image) -> Image:
        """Non-zero where a semi-dense map should have depth."""
        return _strong_gradient(image, self._left_valid, self._config.min_gradient)

    def match(
        self,
        left: Image,
        right: Image,
        dense: bool = False,
        misalignment: Array | None = None,
        disparity_px: float = 0.0,
    ) -> DepthMap:
        """Depth at the gradient pixels or, if `dense`, also between them.

        The search widens for a scene whose nearer parts have `disparity_px`.
        """
        left, right = self.rig.checked(left), self.rig.checked(right)
        right_camera = correction(self.rig, misalignment)
        right, shift_px = align_rows(right, right_camera)
        gain = _gain(left, right)
        left_edges, left_details = _prefilter(left, 1.0)
        right_edges, right_details = _prefilter(right, gain)
        reach_px = max(self._config.max_disparity_px, min(round(_NEARNESS * disparity_px), _WIDEST_PX))
        count = -(-reach_px // 32) * 32
        mirrored = cv2.copyMakeBorder(cv2.flip(right_edges, 1), 0, 0, 0, count, cv2.BORDER_CONSTANT)
        wanted = self.gradient_pixels(left)
        cells = match_cells(left_edges, mirrored, wanted, count)
        _remove_speckles(cells, _SPECKLE_CELLS, step_px=1.5)
        disparity, variance = fit_pixels(
            left_details, right_details, gain, cells, wanted, right_camera, shift_px
        )
        if dense:
            filled = elas.densify(left_edges, right_edges, disparity, variance)
            _remove_speckles(filled, _SPECKLE_PIXELS, step_px=1.0)
            gaps = (variance == 0) & (filled > 0) & (self._left_valid > 0)
            np.copyto(disparity, filled, where=gaps)
            np.copyto(variance, _UNFITTED_VARIANCE_PX2, where=gaps)
        if self.rig.right_mask is not None:
            _drop_masked(disparity, variance, self.right_valid)
        disparity *= 1 / self.rig.focal_baseline
        variance *= self._by_column + self._by_row if self._config.radial_variance_gain else self._by_column
        return DepthMap(disparity, variance)


def _gain(left: Image, right: Image) -> float:
    """The cameras expose independently. The median over tiles ignores what only one of them sees."""
    ratios = sorted(((_contrasts(left) + 0.1) / (_contrasts(right) + 0.1)).tolist())
    return (ratios[len(ratios) // 2 - 1] + ratios[len(ratios) // 2]) / 2


@kernel
def _contrasts(image: Image) -> Array:
    """The mean horizontal difference in each of 4 × 4 tiles, along every fourth row."""
    (height, width), sums, counts = image.shape, np.zeros(16), np.full(16, 1e-9)
    for y in range(0, height, 4):
        for x in range(0, width - 17, 16):
            tile = 4 * (4 * y // height) + 4 * (x + 8) // width
            sums[tile] += simd.sad(
                simd.load(image, y * width + x, 16), simd.load(image, y * width + x + 2, 16)
            )
            counts[tile] += 16
    for tile in range(16):
        sums[tile] /= counts[tile]
    return sums


def _remove_speckles(disparity: Array, size: int, step_px: float) -> None:
    sixteenths = (disparity * 16).astype(np.int16)
    cv2.filterSpeckles(sixteenths, -16, size, round(16 * step_px))
    np.copyto(disparity, -1, where=sixteenths < 0)


@kernel
def _prefilter(image: Image, gain: float) -> tuple[Image, Array]:
    """Two images without the brightness offset.

    One is the horizontal gradient, clipped so that no single strong edge decides a window. The other is the
    image less its 7 × 7 mean.
    """
    height, width = image.shape
    edges, details = np.full((height, width), MAX_VALUE // 2, np.uint8), np.zeros((height, width), np.int16)
    columns = np.empty(width, np.int16)
    scale = np.int16(min(8 * gain, 64.0))
    for y in range(3, height - 3):
        for start in range(0, width, 16):
            x = min(start, width - 16)
            column = simd.pixels(image, (y - 3) * width + x)
            for k in range(-2, 4):
                column += simd.pixels(image, (y + k) * width + x)
            simd.store(columns, x, column)
        for start in range(3, width - 3, 16):
            x = min(start, width - 19)
            at, box = y * width + x, simd.load(columns, x - 3, 16)
            for k in range(-2, 4):
                box += simd.load(columns, x + k, 16)
            simd.store(details, at, simd.pixels(image, at) * 49 - box)
            gradient = (simd.pixels(image, at + 1) - simd.pixels(image, at - 1)) * 2
            for row in (at - width, at + width):
                gradient += simd.pixels(image, row + 1) - simd.pixels(image, row - 1)
            gradient = (simd.minimum(simd.maximum(gradient, -255), 255) * scale + 8) >> 4
            clipped = simd.minimum(simd.maximum(gradient + MAX_VALUE // 2, 0), MAX_VALUE)
            simd.store(edges, at, simd.convert(clipped, np.uint8))
    return edges, details


@kernel
def _strong_gradient(image: Image, valid: Image, threshold: float) -> Image:
    width, end = image.shape[1], image.size - image.shape[1] - 16
    strong = np.zeros(image.shape, np.uint8)
    for at in range(width, end, 16):
        across = (simd.pixels(image, at + 1) - simd.pixels(image, at - 1)) >> 1
        down = (simd.pixels(image, at + width) - simd.pixels(image, at - width)) >> 1
        passed = simd.convert(across * across + down * down, np.uint16) > int(threshold * threshold) - 1
        simd.store(strong, at, simd.convert(passed, np.uint8) & simd.load(valid, at, 16))
    return strong


@kernel
def _drop_masked(disparity: Array, variance: Array, right_valid: Image) -> None:
    for y in range(disparity.shape[0]):
        for x in range(disparity.shape[1]):
            if not right_valid[y, max(int(x - disparity[y, x]), 0)]:
                disparity[y, x] = variance[y, x] = 0
