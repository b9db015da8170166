# A car with a wide baseline, as in KITTI. The defaults suit it; these are the values worth a look.
/**:
  ros__parameters:
    odometry:
      search_radius_px: 200  # covers 3 m a frame
    mapping:
      max_disparity_px: 128  # depth from 3 m on
