"""Private: depth maps of keyframes and the motion between them."""
