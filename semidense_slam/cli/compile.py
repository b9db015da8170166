"""`compile`: fill the kernel cache, so that no later start waits for it."""

import argparse
import time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def main(args: argparse.Namespace) -> int:
    from semidense_slam.warmup import warm_up  # numba is slow to import

    started = time.monotonic()
    warm_up(lambda notice: print(notice, flush=True), everything=True)
    print(f"All kernels for this processor are ready, after {time.monotonic() - started:.0f} s.")
    return 0
