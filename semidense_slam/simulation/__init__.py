"""Private: rendered stereo scenes with exact poses and depth.

The world has z up. Images are formed without `geometry`'s lenses, so that a mistake there cannot cancel.
"""
