"""Names for the array types that the stages exchange."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Image = NDArray[Any]  # uint8, rows × columns
Pose = NDArray[Any]  # float64, 4 × 4; T_a_b maps points of frame b into frame a
