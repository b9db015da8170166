"""Private: rigid motions, lens models and the stereo rig."""
