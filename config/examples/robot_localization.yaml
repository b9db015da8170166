# For robot_localization's ekf_node, which then owns odom → base_link: start the `slam` graph with
# publish_odom_to_base_tf:=false. Add wheels or an IMU as odom1 or imu0.
ekf_filter_node:
  ros__parameters:
    frequency: 30.0
    odom_frame: odom
    base_link_frame: base_link
    world_frame: odom
    publish_tf: true
    # Visual odometry arrives a few tens of milliseconds after faster sensors.
    smooth_lagged_data: true
    history_length: 1.0

    odom0: odom
    odom0_queue_size: 10
    # The twist alone: the pose holds the same steps.
    odom0_config: [false, false, false,  # position
                   false, false, false,  # orientation
                   true,  true,  true,   # linear velocity
                   true,  true,  true,   # angular velocity
                   false, false, false]  # acceleration
