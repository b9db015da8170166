"""Private: raw stereo pairs to rectified 8-bit ones, through look-up tables."""
