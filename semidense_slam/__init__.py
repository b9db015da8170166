"""Real-time semi-dense stereo SLAM."""
