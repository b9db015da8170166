"""Prints what setup.py requires, one a line, without building the package."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

metadata: dict = {}
sys.modules["setuptools"] = SimpleNamespace(setup=metadata.update, find_packages=lambda include: [])
runpy.run_path(str(Path(__file__).parents[1] / "setup.py"))
print("\n".join(metadata["install_requires"]))
