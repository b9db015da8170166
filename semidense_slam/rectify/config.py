"""Settings of the rectifier."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class RectifyConfig(ParameterGroup):
    downsample: int = parameter(
        0,
        "Divide the image's sides by this. 0 keeps them, but brings a large fisheye to about 640 px.",
        0,
        16,
    )
    field_of_view_deg: float = parameter(
        0.0, "Horizontal field of view. 0 takes the widest that both cameras fill, up to 100°.", 0.0, 160.0
    )
    periphery: bool = parameter(
        True, "Also use what fisheye lenses see above and below that view. `image_rect` stays as it is."
    )
    bit_depth: int = parameter(
        0, "Bits that a 16-bit image really holds. 0 detects them from the brightest value so far.", 0, 16
    )
    online_extrinsics: bool = parameter(
        False, "Keep the rows of `image_rect` aligned on a rig that flexes. SLAM itself does not need that."
    )
    check_images: bool = parameter(
        True, "Look in the first frames for swapped cameras and for rows that don't line up."
    )
    left_mask: str = parameter(
        "", "Image file, as large as the left camera's images, that is black over what to ignore."
    )
    right_mask: str = parameter("", "The same for the right camera.")
    left_mask2: str = parameter("", "As `left_mask`, for the second pair.")
    right_mask2: str = parameter("", "As `right_mask`, for the second pair.")
    left_mask3: str = parameter("", "As `left_mask`, for the third pair.")
    right_mask3: str = parameter("", "As `right_mask`, for the third pair.")


# By pair and side. They name files, so it is the command and the nodes that read them.
MASK_PARAMETERS = tuple((f"left_mask{pair}", f"right_mask{pair}") for pair in ("", "2", "3"))
