import subprocess
import sys

import pytest

from semidense_slam.cli import main


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evalute"], "There is no command 'evalute'. Did you mean 'evaluate'?"),
        (["run", "folder"], "required: --out. See 'semidense-slam run --help'."),
        (["run", "folder", "--out", "results", "--rate", "0"], "0 is not from 0.001 to 10000"),
        (["run", "no such folder", "--out", "results"], "no such folder does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(arguments, message, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and message in line


def test_run_starts_without_the_libraries_that_are_slow_to_import():
    code = "import sys, semidense_slam.cli.run; print({'matplotlib', 'rosbags', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
