# For depthai_ros_driver: ros2 launch depthai_ros_driver camera.launch.py params_file:=THIS_FILE
/oak:
  ros__parameters:
    # No projector: its dots move with the camera, which then seems to stand still.
    camera:
      i_enable_ir: false
      i_nn_type: none
    driver:  # the same, in version 3
      i_enable_ir: false
    stereo:
      i_left_rect_publish_topic: true
      i_right_rect_publish_topic: true
