import subprocess
import sys

CHECK = """
from semidense_slam.cli import main
from semidense_slam.kernels import KERNELS

main(["compile"])
known = [len(kernel.signatures) for kernel in KERNELS]
main("simulate fisheye --pairs 2 --frames 12 --scale 0.5 --out in".split())
main("run in --out out --config mav --set rectify.downsample=1".split())
print("late:", [k.__name__ for k, count in zip(KERNELS, known) if len(k.signatures) > count])
"""


def test_a_flight_needs_no_kernel_that_compile_leaves_out(tmp_path):
    ended = subprocess.run([sys.executable, "-c", CHECK], cwd=tmp_path, capture_output=True, text=True)
    assert "All kernels" in ended.stdout and "late: []" in ended.stdout, ended.stdout + ended.stderr
