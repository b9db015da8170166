# The plain method of Krombach et al. 2018, for its ablation with --mode.
/**:
  ros__parameters:
    odometry:
      keyframe_flow_px: 54.0
      keyframe_period_s: 0.0
      patch_tracks: false
      self_calibration: false
      direct_fallback: false
      use_imu: false
    mapping:
      window_keyframes: 0
    graph:
      place_recognition: false
      nearest_keyframes: 2
