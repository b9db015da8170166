"""The pages on commands and messages stay true to the code."""

import ast
import re
from pathlib import Path

import pytest

from semidense_slam.cli import COMMANDS, main

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_is_listed_and_those_described_have_all_their_options(command, capsys):
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"`{command}" in page
    if f"## {command}\n" in page:
        options = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
        assert options <= set(re.findall(r"`(--[a-z-]+)", page))


def test_every_quoted_message_exists():
    texts = "\n".join(
        node.value
        for package in ("semidense_slam", "rectify_nodelet", "camera_driver")
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    quoted = re.findall(r"^\| `([^`]+)` \|", page, re.MULTILINE)
    assert len(quoted) > 20
    assert [message for message in quoted if not all(part in texts for part in message.split("…"))] == []
