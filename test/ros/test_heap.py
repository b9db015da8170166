"""A node's images land on pages that were touched before they came."""

import platform
import subprocess
import sys

import pytest

_FAULTS_OF_A_BACKLOG = """
import resource, sys, threading
from semidense_slam.ros import heap

heap.tune()
heap.reserve(int(sys.argv[1]) << 20)
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
receiver = threading.Thread(target=lambda: [bytearray(1280 * 1024 * 2) for _ in range(60)])
receiver.start()
receiver.join()
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries are left as they are")
def test_another_thread_finds_the_reserved_pages():
    fresh, reserved = (
        int(subprocess.check_output([sys.executable, "-c", _FAULTS_OF_A_BACKLOG, str(size_mb)]))
        for size_mb in (0, 200)
    )
    if fresh < 1000:
        pytest.skip("huge pages leave few faults to count")
    assert reserved < fresh / 10
