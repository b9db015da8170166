import runpy
from pathlib import Path

from semidense_slam.ros.settings import all_parameters

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_is_what_the_code_declares():
    written = (DOCS / "parameters.md").read_text(encoding="utf-8")
    assert written == runpy.run_path(DOCS / "write_parameters.py")["page"](), "run docs/write_parameters.py"
    named = " ".join(line.split("|")[1] for line in written.splitlines() if line.startswith("| `"))
    assert all(f"`{name}`" in named for name in all_parameters())
