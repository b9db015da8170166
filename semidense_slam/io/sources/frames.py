"""Which of a folder's images are frames. Masks, vignettes, previews and the like are not."""

import logging
import re
from decimal import Decimal
from pathlib import Path

from semidense_slam.errors import SlamError
from semidense_slam.io.images import IMAGE_SUFFIXES
from semidense_slam.io.sources.files import first_of, visible_entries

_log = logging.getLogger(__name__)
_BY_PRODUCT = re.compile(
    r"(?<![a-z])(mask|vignette|preview|thumb(nail)?|overview|epipolar|depth|disp(arity)?|seg(mentation)?)s?"
    r"(?![a-z])"
)
_SIDE_MARK = re.compile(r"left|right|cam[01](?![0-9])|(?<![a-z])[lr](?![a-z])")
_UNIT_NS_BY_DIGITS = {13: 10**6, 16: 10**3, 19: 1}  # of a time since 1970


def is_by_product(name: str) -> bool:
    return bool(_BY_PRODUCT.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def bare_name(image: Path) -> str:
    return _SIDE_MARK.sub("", image.stem.lower()).strip("_-. ")


def stamp_in_name(image: Path) -> int | None:
    name = bare_name(image)
    if re.fullmatch(r"[0-9]{1,10}\.[0-9]+", name):
        stamp = round(Decimal(name) * 10**9)
    elif re.fullmatch(r"[1-9][0-9]*", name) and len(name) in _UNIT_NS_BY_DIGITS:
        stamp = int(name) * _UNIT_NS_BY_DIGITS[len(name)]
    else:
        return None
    return stamp if stamp < 2**62 else None


def all_images(folder: Path) -> list[Path]:
    names = (entry.name for entry in visible_entries(folder))
    return [folder / name for name in names if name.lower().endswith(IMAGE_SUFFIXES)]


def find_frames(camera: Path) -> list[Path]:
    """A camera's frames, in its folder or one below; none if there are none, or several such folders."""
    inner = [camera / entry.name for entry in visible_entries(camera) if entry.is_dir()]
    usual = [folder for folder in inner if folder.name.lower() in ("data", "images")]
    frames = max((_frames(all_images(folder)) for folder in (*usual, camera)), key=len)
    if frames:
        return frames
    others = [_frames(all_images(folder)) for folder in inner if not is_by_product(folder.name)]
    others = [frames for frames in others if frames]
    return others[0] if len(others) == 1 else []


def list_frames(camera: Path) -> list[Path]:
    """`find_frames`, which must find some, and says what it passed over among them."""
    frames = find_frames(camera)
    if not frames:
        folder = camera / "data" if (camera / "data").is_dir() else camera
        others = f", but only {first_of(images)}" if (images := all_images(folder)) else ""
        raise SlamError(
            f"{folder} holds no images ({', '.join(IMAGE_SUFFIXES)}) that are frames{others}. "
            "Check that the copy is whole."
        )
    if passed_over := sorted(set(all_images(frames[0].parent)) - set(frames)):
        _log.warning("Left out, since they are not named like frames: %s.", first_of(passed_over))
    return frames


def _frames(images: list[Path]) -> list[Path]:
    def is_numbered(image: Path) -> bool:
        return bool(re.search("[0-9]", bare_name(image)))

    kept = [image for image in images if not is_by_product(image.stem)]
    numbered = [image for image in images if is_numbered(image)]
    if len(numbered) > 2 and not any(map(is_numbered, kept)):
        return numbered  # a whole stream may be called preview
    for is_typical in (is_numbered, lambda image: stamp_in_name(image) is not None):
        typical = [image for image in kept if is_typical(image)]
        kept = typical if 2 * len(typical) > len(kept) else kept
    return kept
