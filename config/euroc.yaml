# A MAV indoors with an 11 cm baseline, as in EuRoC.
/**:
  ros__parameters:
    mapping:
      max_disparity_px: 96  # depth from 0.5 m on
