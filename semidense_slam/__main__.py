import sys

from semidense_slam.cli import main

sys.exit(main())
