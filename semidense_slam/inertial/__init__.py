"""Private: the IMU, from its samples to the motion that they measure. See docs/imu.md."""
