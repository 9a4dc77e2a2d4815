"""Write measured figures into the manual, between the lines `<!-- begin NAME -->` and `<!-- end NAME -->`."""

import argparse
import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parent.parent
README, DOCS = ROOT / "README.md", ROOT / "docs"

Row = Sequence[object]


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the option `--write`, without which a tool only prints its figures."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--write", action="store_true", help="also write the figures into the manual")
    return parser


def table(header: Row, rows: Iterable[Row]) -> str:
    """Return a table in Markdown."""
    lines = ["| " + " | ".join(map(str, cells)) + " |" for cells in (header, *rows)]
    lines.insert(1, "|" + "---|" * len(header))
    return "\n".join(lines)


def count_table(counts: Mapping[str, int | str]) -> str:
    """Return a table of what was counted."""
    rows = [[name, count if isinstance(count, str) else f"{count:,}"] for name, count in counts.items()]
    return table(["", "count"], rows)


def two_digits(value: float) -> str:
    """Round to two significant digits, and write a large number without an exponent."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def hardware() -> str:
    """Describe this machine's processor and memory."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{len(os.sched_getaffinity(0))} cores of {processor}, with {gibibytes:.0f} GiB"


def replace(page: Path, name: str, text: str) -> None:
    """Replace what stands between the page's two markers of that name."""
    begin, end = f"<!-- begin {name} -->\n", f"<!-- end {name} -->\n"
    content = page.read_text(encoding="utf-8")
    before, _, rest = content.partition(begin)
    if content.count(begin) != 1 or rest.count(end) != 1:
        raise ValueError(f"{page} needs exactly one pair of markers for {name!r}")
    after = rest.partition(end)[2]
    page.write_text(f"{before}{begin}\n{text}\n\n{end}{after}", encoding="utf-8")


def publish(page: Path, name: str, text: str, *, write: bool) -> None:
    """Print the figures. With `write`, also put them on the page."""
    print(f"\n{text}", flush=True)
    if write:
        replace(page, name, text)


def source(command: str) -> str:
    """Return the sentence that says how a table is renewed."""
    return f"From `tools/run {command} --write`."
