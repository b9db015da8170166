"""`pytest test/bounds` compiles the kernels with bounds checks. numba reads these settings on import."""

import os
from pathlib import Path

os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_OPT"] = "0"  # compiling is most of the time
# numba's cache does not tell checked code from unchecked.
os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).with_name("__pycache__") / "kernels")
