# A MAV with XIMEA fisheye pairs: 1280×1024, 16 bit, on a frame that flexes. See docs/mav.md.
# Give the serial numbers and the calibration here, or as arguments:
#   ros2 launch semidense_slam mav.launch.py camera.pair1.left:=SERIAL camera.pair1.right:=SERIAL calib:=FILE
/**:
  ros__parameters:
    camera:
      backend: ximea
      rate_hz: 30.0
      pair1: {exposure_us: 4000, gain: 0.0}
      pair2: {exposure_us: 4000, gain: 0.0}
      pair3: {exposure_us: 4000, gain: 0.0}
      ximea:
        trigger: software
        bandwidth_mbps: 1200  # half of a USB 3.0 controller
    rectify:
      downsample: 2
      field_of_view_deg: 100.0
      online_extrinsics: true
    mapping:
      radial_variance_gain: 1.0
