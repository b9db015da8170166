# For realsense2_camera: ros2 launch realsense2_camera rs_launch.py config_file:=THIS_FILE
enable_infra1: true
enable_infra2: true
enable_gyro: true
enable_accel: true
unite_imu_method: 2
enable_color: false
enable_depth: false
depth_module.infra_profile: 848x480x30
# The projector's dots move with the camera, which then seems to stand still.
depth_module.emitter_enabled: 0
