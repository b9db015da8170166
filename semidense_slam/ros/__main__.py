"""`python -m semidense_slam.ros EXECUTABLE …` is `ros2 run semidense_slam EXECUTABLE …`."""

import sys

from semidense_slam.ros.process import main

main(sys.argv[1], sys.argv[2:])
