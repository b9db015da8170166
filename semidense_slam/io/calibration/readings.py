"""Where a calibration can be read in several ways, the images choose: raw or rectified, and which is left."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import ReversedPairError, StereoCalibration
from semidense_slam.io.calibration import epipolar
from semidense_slam.io.calibration.camera_info import SHIFT_ON_LEFT, with_opposite_baseline
from semidense_slam.io.calibration.fields import UnnamedModelError
from semidense_slam.io.calibration.request import Request
from semidense_slam.values import StereoFrame

_log = logging.getLogger(__name__)
_MAX_ERROR_PX = 1.5  # of a reading that the images confirm
_NOISE_PX = 0.05
_GOOD_FIT_PX = 0.3  # a sound presumption that fits this well is never displaced
_MODELS_OF_FOUR = ("equidistant", "plumb_bob")
_REVERSED = "The calibration puts the right camera to the left of the left one."

Reader = Callable[[Request], StereoCalibration]


@dataclass(frozen=True)
class Hints:
    """What the recording suggests, short of the images."""

    sides: tuple[str, str] = ("the first", "the second")  # the names of the two cameras' images
    rectified: bool = False
    announce_form: bool = False  # the names mislead often enough to say which form is taken
    shift_on_left: bool = False  # a reversed pair is probably depthai-ros's
    unordered: SlamError | None = None  # no name tells which is left: the error if the images don't either


@dataclass(frozen=True, eq=False)
class Reading:
    calibration: StereoCalibration
    request: Request
    exchanges_images: bool = False
    is_mended: bool = False  # as written, the pair was reversed


def choose(read: Reader, request: Request, frames: Iterable[StereoFrame], hints: Hints) -> Reading:
    """`request.rectified` is the user's word, and is not checked. Frames are only drawn if it is unclear."""
    forms: list[bool | None] = [True, None] if hints.rectified else [None, True]
    if request.rectified is not None:
        forms, hints = [request.rectified], replace(hints, rectified=request.rectified)
    readings, presumed, fault = _readings(read, [replace(request, rectified=form) for form in forms], hints)
    chosen, error_px = presumed, None
    if readings and (presumed is None or len(readings) > 1):
        is_weak = presumed is None or hints.announce_form
        chosen, error_px = _by_images(readings, presumed, frames, _NOISE_PX if is_weak else _GOOD_FIT_PX)
    if chosen is None:
        raise fault or hints.unordered or SlamError("The calibration cannot be read.")
    findings = _findings(chosen, readings, error_px, hints)
    for notice in dict.fromkeys([*chosen.request.notices, *findings]):
        _log.warning("%s", notice)
    return chosen


def _readings(
    read: Reader, requests: list[Request], hints: Hints
) -> tuple[list[Reading], Reading | None, SlamError | None]:
    """All that make sense; the one to take without evidence; and else the fault of the usual one."""
    readings: list[Reading] = []
    presumed, fault = None, None
    for request in requests:
        found, error = _read(read, request)
        fault = fault or error
        if request.rectified and len(requests) > 1:  # a file of raw cameras alone ignores the request
            found = [reading for reading in found if reading.calibration.is_ideal]
        # Under a name that says rectified, raw cameras are still presumed if the file has nothing else.
        is_usual = request is requests[0] or (hints.rectified and not readings)
        if found and is_usual and (error is None or (found[0].is_mended and hints.shift_on_left)):
            presumed = found[0]
        readings += [new for new in found if not any(_is_same(new, old) for old in readings)]
    if hints.unordered:
        readings += [replace(each, exchanges_images=True) for each in readings if not each.is_mended]
        return readings, None, hints.unordered
    return readings, presumed, fault


def _read(read: Reader, request: Request) -> tuple[list[Reading], SlamError | None]:
    """As written; or else the fault, and the ways around it."""
    try:
        calibration = read(request)
    except ReversedPairError as error:
        return _mended(error.pair, request), error
    except UnnamedModelError as error:
        guesses = [
            replace(request, unnamed_model=name) for name in _MODELS_OF_FOUR if not request.unnamed_model
        ]
        return [reading for guess in guesses for reading in _read(read, guess)[0]], error
    except SlamError as error:
        return [], error
    if request.was_exchanged:  # the images may come in the file's order, or left first
        return [Reading(calibration, request, exchanges, is_mended=True) for exchanges in (False, True)], None
    return [Reading(calibration, request)], None


def _mended(pair: StereoCalibration, request: Request) -> list[Reading]:
    """The baseline's sign is wrong, or the files' order, or the transform's direction, or both names."""
    readings = []
    with suppress(SlamError):
        for calibration, exchanges_images in (
            (with_opposite_baseline(pair), False),
            (pair.exchanged(), False),
            (replace(pair, T_left_right=se3.inverse(pair.T_left_right)), False),
            (pair.exchanged(), True),
        ):
            sized = calibration.with_image_size(*request.image_size) if request.image_size else calibration
            readings.append(Reading(sized, request, exchanges_images, is_mended=True))
    return readings


def _is_same(a: Reading, b: Reading) -> bool:
    def numbers(reading: Reading) -> list[float]:
        pair = reading.calibration
        values = [reading.exchanges_images, *pair.T_left_right.flat]
        for lens in (pair.left.lens, pair.right.lens):
            values += [*lens.matrix.flat, lens.is_fisheye, *(lens.coefficients + (0.0,) * 14)[:14]]
        return values

    return np.allclose(numbers(a), numbers(b), rtol=0, atol=1e-7)


def _by_images(
    readings: list[Reading], presumed: Reading | None, frames: Iterable[StereoFrame], margin_px: float
) -> tuple[Reading | None, float | None]:
    """The reading, and its epipolar error if the images single it out."""
    order_is_open = presumed is None or presumed.is_mended
    for frame in frames:
        pixels = epipolar.match(frame.left, frame.right)
        if len(pixels[0]) < epipolar.MIN_MATCHES:
            continue
        errors = {}
        for reading in readings:
            fit = epipolar.fit(reading.calibration, *(pixels[::-1] if reading.exchanges_images else pixels))
            # Without parallax nothing is confirmed, but that is no fault of the presumed reading.
            if fit.depth_sign > 0 or (fit.depth_sign == 0 and reading is presumed and not order_is_open):
                errors[reading] = fit.error_px
        least_px = min(errors.values(), default=np.inf)
        close = [reading for reading in errors if errors[reading] < 2 * least_px + margin_px]
        if least_px > _MAX_ERROR_PX or len({reading.request.unnamed_model for reading in close}) > 1:
            continue  # a guess at the lens would bend the map
        # The presumed reading gives way only to one that is clearly better, and so does the expected form.
        form = readings[0].request.rectified
        chosen = min(close, key=lambda r: (r is not presumed, r.request.rectified != form, errors[r]))
        return chosen, errors[chosen] if order_is_open or len(close) == 1 else None
    return presumed, None


def _findings(chosen: Reading, readings: list[Reading], error_px: float | None, hints: Hints) -> list[str]:
    findings = []
    left = hints.sides[chosen.exchanges_images]
    if chosen.is_mended or hints.unordered:
        ambiguity = "No name tells the left camera from the right one."
        if not hints.unordered:
            ambiguity = SHIFT_ON_LEFT if hints.shift_on_left else _REVERSED
        if error_px is not None:
            findings.append(f"{ambiguity} The images show that the left camera is {left}.")
        elif not chosen.request.was_exchanged:
            findings.append(
                f"{ambiguity} The first images don't confirm it, but {left} is taken as the left one."
            )
    if chosen.request.unnamed_model:
        findings.append(f"The images show that the unnamed lens model is {chosen.request.unnamed_model}.")
    is_rectified = bool(chosen.request.rectified)
    has_both_forms = len({bool(reading.request.rectified) for reading in readings}) > 1
    is_unexpected = is_rectified != hints.rectified and (is_rectified or has_both_forms)
    if is_unexpected or (hints.announce_form and has_both_forms):
        form, part = ("rectified", "projection matrices") if is_rectified else ("raw", "K and D")
        if error_px is None:
            remedy = "" if is_rectified else " If they were rectified with it already, add --rectified."
            findings.append(f"The images are taken as {form}, so the calibration's {part} apply.{remedy}")
        else:
            findings.append(
                f"The images show that they are {form}: they fit the calibration's {part} "
                f"to {error_px:.2f} px."
            )
    return findings
