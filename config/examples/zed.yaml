# For zed_wrapper 5.1 or newer:
# ros2 launch zed_wrapper zed_camera.launch.py camera_model:=MODEL publish_tf:=false publish_imu_tf:=true ros_params_override_path:=THIS_FILE
/**:
  ros__parameters:
    general:
      pub_resolution: CUSTOM
      pub_downscale_factor: 2.0
    video:
      publish_left_right: true
      publish_gray: true
    # No depth, and so none of the driver's own tracking.
    depth:
      depth_mode: NONE
