"""What goes wrong in the field, painted onto rectified frames, real or rendered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.values import StereoFrame

Frames = list[StereoFrame]


@dataclass(frozen=True, eq=False)
class Case:
    """`rng` draws the place, shape, size, speed and time of each kind of trouble."""

    rig: StereoRig
    frames: Frames
    rng: np.random.Generator

    def span(self) -> range:
        """The frames that a passing fault holds for."""
        count = len(self.frames)
        first = int(self.rng.integers(0, count // 2))
        return range(first, first + int(self.rng.integers(count // 5, count // 2)))

    def changed(self, indices: Sequence[int], change: Callable[[int], tuple[Image, Image]]) -> Frames:
        return [
            StereoFrame(frame.stamp_ns, *change(index)) if index in indices else frame
            for index, frame in enumerate(self.frames)
        ]

    def noisy(self, image: Array) -> Image:
        noise = self.rng.standard_normal(image.shape, np.float32)
        return np.clip(np.rint(image + noise), 0, 255).astype(np.uint8)

    def disparities(self, frame: StereoFrame) -> Array:
        """Smooth and without gaps, by OpenCV's matcher at a quarter of the size."""
        small = (cv2.pyrDown(cv2.pyrDown(image)) for image in (frame.left, frame.right))
        found = cv2.StereoSGBM.create(0, 32, 5, 200, 1600).compute(*small).astype(np.float32) / 4
        known = (found > 0).astype(np.float32)
        sums, counts = (cv2.GaussianBlur(layer, (0, 0), 1.5) for layer in (found * known, known))
        return cv2.resize((sums + 1e-3 * np.median(found[found > 0])) / (counts + 1e-3), self.rig.shape[::-1])

    def pasted(
        self, frame: StereoFrame, layers: Array, x: float, y: float, disparity: float
    ) -> tuple[Image, Image]:
        """A flat object that faces the cameras. `layers` are its shade and its opacity."""

        def onto(image: Image, shift: float) -> Image:
            moved = cv2.warpAffine(layers, np.array([[1.0, 0, shift], [0, 1, y]]), image.shape[::-1])
            return self.noisy(image * (1 - moved[..., 1]) + moved[..., 0] * moved[..., 1])

        return onto(frame.left, x), onto(frame.right, x - disparity)

    def print_of(self, opacity: Array) -> Array:
        """Layers with a bold pattern, which attracts more features than most of the world."""
        height, width = self.rig.shape
        shade = np.zeros((height, width), np.float32)
        for cell in (5, 11, 23):
            coarse = self.rng.uniform(0, 85, (height // cell + 2, width // cell + 2)).astype(np.float32)
            shade += cv2.resize(coarse, None, fx=cell, fy=cell, interpolation=cv2.INTER_NEAREST)[
                :height, :width
            ]
        return np.dstack([cv2.GaussianBlur(shade, (0, 0), 0.8), opacity.astype(np.float32)])

    def nearness(self, low: float, high: float) -> float:
        """A disparity of so many times that of the scene's nearer parts."""
        typical = float(np.percentile(self.disparities(self.frames[0]), 70))
        return min(typical * self.rng.uniform(low, high), 0.15 * self.rig.width)


def vehicle_part(case: Case, share: float | None = None) -> Frames:
    """Along an edge of the image or in a corner, and trembling a little."""
    rng, (height, width) = case.rng, case.rig.shape
    v, u = np.indices((height, width)) / np.array([height, width])[:, None, None]
    angle = rng.choice([0.5, 0.5, 0, 1, 1.5, 0.25, 0.75]) * np.pi
    along = np.cos(angle) * u + np.sin(angle) * v + rng.uniform(0, 0.08) * np.sin(rng.uniform(3, 9) * (u - v))
    layers = case.print_of(along > np.quantile(along, 1 - (share or rng.uniform(0.1, 0.4))))
    disparity, tremble = case.nearness(1.5, 4), rng.normal(0, rng.uniform(0, 0.3), (len(case.frames), 2))
    every = range(len(case.frames))
    return case.changed(
        every,
        lambda index: case.pasted(
            case.frames[index], layers, tremble[index, 0], tremble[index, 1], disparity
        ),
    )


def passer_by(case: Case, share: float | None = None) -> Frames:
    """A figure or a lorry that crosses the view, and may be there from the first frame."""
    rng, (height, width) = case.rng, case.rig.shape
    tall = rng.uniform(0.6, 1)
    wide = round((share or rng.uniform(0.1, 0.4)) / tall * width)
    opacity = np.zeros((height, width))
    opacity[round((1 - tall) * height) :, :wide] = 1
    layers, disparity = case.print_of(opacity), case.nearness(1.1, 2.5)
    speed = rng.choice([-1, 1]) * rng.uniform(0.002, 0.025) * width
    centred = rng.integers(0, len(case.frames) // 2) * (rng.random() < 0.6)
    start = rng.uniform(0.2, 0.8) * (width - wide) - speed * centred
    every = range(len(case.frames))
    return case.changed(every, lambda i: case.pasted(case.frames[i], layers, start + speed * i, 0, disparity))


def projector(case: Case) -> Frames:
    """Dots from between the cameras, on whatever is there."""
    rng, (height, width) = case.rng, case.rig.shape
    count = round(height * width / rng.uniform(90, 200))
    u, v = rng.uniform(0, width - 1, count), rng.integers(0, height, count)
    sigma, brightness, dimming = rng.uniform(0.9, 1.4), rng.uniform(60, 140), rng.uniform(0.5, 0.9)

    def lit(index: int) -> tuple[Image, Image]:
        frame, halves = case.frames[index], np.zeros(count)
        disparities = case.disparities(frame)
        for _ in range(3):
            halves = disparities[v, np.clip(u + halves, 0, width - 1).astype(int)] / 2

        def onto(image: Image, centres: Array) -> Image:
            dots, inside = np.zeros((height, width), np.float32), (centres >= 0) & (centres < width - 1)
            column, fraction = np.divmod(centres[inside], 1)
            np.add.at(dots, (v[inside], column.astype(int)), 1 - fraction)
            np.add.at(dots, (v[inside], column.astype(int) + 1), fraction)
            return case.noisy(
                dimming * image + brightness * 2 * np.pi * sigma**2 * cv2.GaussianBlur(dots, (0, 0), sigma)
            )

        return onto(frame.left, u + halves), onto(frame.right, u - halves)

    return case.changed(range(len(case.frames)) if rng.random() < 0.6 else case.span(), lit)


def out_of_step(case: Case) -> Frames:
    frames, lags = case.frames, case.rng.permutation([0, case.rng.choice([1, 1, 2, 3])])
    return case.changed(
        case.span(), lambda i: (frames[max(i - lags[0], 0)].left, frames[max(i - lags[1], 0)].right)
    )


def identical(case: Case) -> Frames:
    return case.changed(case.span(), lambda index: (case.frames[index].left,) * 2)


def frozen(case: Case) -> Frames:
    """Both sides, or one."""
    span, frames, sides = case.span(), case.frames, ((1, 1), (1, 1), (1, 0), (0, 1))[case.rng.integers(4)]
    first = span[0] + 2  # a camera that is frozen from its start cannot be told from one that stands
    return case.changed(
        range(first, span.stop + 2),
        lambda i: (frames[first if sides[0] else i].left, frames[first if sides[1] else i].right),
    )


def swapped(case: Case) -> Frames:
    return case.changed(case.span(), lambda index: (case.frames[index].right, case.frames[index].left))


def one_side_blind(case: Case) -> Frames:
    """Dark, or behind something blurred."""
    gain, blur_px = (case.rng.uniform(0, 0.03), 1.0) if case.rng.random() < 0.5 else (0.4, 40.0)
    side = case.rng.integers(2)

    def blinded(index: int) -> tuple[Image, Image]:
        images = [case.frames[index].left, case.frames[index].right]
        images[side] = case.noisy(
            5 + gain * cv2.blur(images[side].astype(np.float32), (round(3 * blur_px),) * 2)
        )
        return images[0], images[1]

    return case.changed(case.span(), blinded)


def turned_camera(case: Case, degrees: Array | None = None) -> Frames:
    """A knock that can be corrected, or one far beyond that."""
    if degrees is None:
        axis = case.rng.normal(size=3) * (1, 0.3, 1)
        degrees = (
            axis
            / np.linalg.norm(axis)
            * case.rng.choice([case.rng.uniform(0.2, 1.5), case.rng.uniform(4, 8)])
        )
    K = np.array([[case.rig.fx, 0, case.rig.cx], [0, case.rig.fy, case.rig.cy], [0, 0, 1]])
    H = K @ se3.exp(np.r_[0, 0, 0, np.radians(degrees)])[:3, :3] @ np.linalg.inv(K)

    def turned(index: int) -> tuple[Image, Image]:
        frame = case.frames[index]
        return frame.left, cv2.warpPerspective(frame.right, H, case.rig.shape[::-1], flags=cv2.INTER_CUBIC)

    return case.changed(case.span(), turned)


KINDS: dict[str, Callable[[Case], Frames]] = {
    kind.__name__: kind  # type: ignore[misc]
    for kind in (
        vehicle_part,
        passer_by,
        projector,
        out_of_step,
        identical,
        frozen,
        swapped,
        one_side_blind,
        turned_camera,
    )
}


def replayed(frames: Frames, indices: Sequence[int]) -> Frames:
    """These frames, at the rate of the originals."""
    period_ns = frames[1].stamp_ns - frames[0].stamp_ns
    return [replace(frames[i], stamp_ns=frames[0].stamp_ns + k * period_ns) for k, i in enumerate(indices)]
