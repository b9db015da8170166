"""How many bits a 16-bit stream really uses."""

import numpy as np

from semidense_slam.arrays import Image


class BitDepth:
    """The given depth, or the least of 8, 10, 12, 14 and 16 bits that has held every value so far.

    The detected depth never falls, so a dark scene doesn't make the images flicker. One instance serves both
    cameras of a pair.
    """

    def __init__(self, bits: int = 0) -> None:
        self._detect = not bits
        self.bits = max(bits, 8)

    def observe(self, *images: Image) -> None:
        for image in images:
            if self._detect and self.bits < 16 and image.dtype != np.uint8:
                needed = int(image[::8].max()).bit_length()  # a value that the rows miss is clipped
                self.bits = max(self.bits, needed + needed % 2)

    def of(self, image: Image) -> int:
        return 8 if image.dtype == np.uint8 else self.bits

    def to_8_bit(self, image: Image) -> Image:
        """Call `observe` first. An 8-bit image is returned as it is."""
        if image.dtype == np.uint8:
            return image
        return np.minimum(image >> (self.bits - 8), 255).astype(np.uint8)
