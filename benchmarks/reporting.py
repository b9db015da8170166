"""What the benchmarks share: where data lies, Markdown tables, and their place in docs/benchmarks.md."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
DATA = Path(os.environ.get("SEMIDENSE_SLAM_DATA", ROOT.parent / "shared" / "data"))
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "semidense_slam" / "benchmarks"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, text: str, page: Path = PAGE) -> None:
    """Put `text` between `<!-- name -->` and `<!-- /name -->`, which are added at the end if absent."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    old = page.read_text(encoding="utf-8") if page.exists() else "# Benchmarks\n"
    before, opened, rest = old.partition(opening)
    _, closed, after = rest.partition(closing)
    if opened and not closed:
        raise SystemExit(f"{page} has {opening} but no {closing}. Add it.")
    if not opened:
        before, after = old + "\n", "\n"
    page.parent.mkdir(exist_ok=True)
    page.write_text(f"{before}{opening}\n{text.strip()}\n{closing}{after}", encoding="utf-8")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*:\s*(.+)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores, {model[1] if model else platform.machine()}"


def busy_and_withheld_s() -> tuple[float, float]:
    """Of all cores so far. The latter is what the host of a virtual machine has not granted."""
    user, nice, system, _, _, hard, soft, steal = map(int, Path("/proc/stat").read_text().split()[1:9])
    hertz = os.sysconf("SC_CLK_TCK")
    return (user + nice + system + hard + soft) / hertz, steal / hertz


def withheld_share(since_s: float, elapsed_s: float) -> str:
    return f"{(busy_and_withheld_s()[1] - since_s) / elapsed_s / (os.cpu_count() or 1):.1%}"


def peak_memory_mb() -> float:
    """Of this process. `getrusage` would include the peak of the process that started it."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
