"""The manual's links resolve, what it names exists, and a tool writes each of its marked tables."""

import re
import sys

import accuracy
import benchmark
import doc_tables
import pytest
from helpers import ROOT

MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [*MANUAL, ROOT / "CHANGELOG.md"]
TOPS = ["hpcocp", "tests", "tools", "jobs", "docs", ".ci"]
SOURCES = TOPS + [
    path.relative_to(ROOT).as_posix()
    for top in TOPS
    for path in (ROOT / top).rglob("*")
    if "__pycache__" not in path.parts
]
FOLDERS = {name.rpartition("/")[2] for name in SOURCES if (ROOT / name).is_dir()}


def prose(page):
    """Return the page without its fenced code and its displayed formulas."""
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """Return the anchors that GitHub gives the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Return the file and the anchor of each link within the project."""
    targets = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in targets]


def is_source(name):
    """Tell whether a file or a folder of the project has a path that ends so."""
    return any(f"/{path}".endswith(f"/{name.rstrip('/')}") for path in SOURCES)


def on_each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@on_each(PAGES)
def test_links_resolve(page):
    assert [str(file) for file, _ in links(page) if not file.exists()] == []
    assert [f"{file.name}#{anchor}" for file, anchor in links(page) if anchor and anchor not in anchors(file)] == []


def test_a_table_of_contents_lists_every_page():
    listed = {file for index in MANUAL if index.name == "README.md" for file, _ in links(index)}
    assert set(PAGES) - listed == {ROOT / "README.md"}


@on_each(MANUAL)
def test_named_files_exist(page):
    words = [word for code in re.findall(r"`([^`\n]+)`", prose(page)) for word in code.split()]
    paths = [word for word in words if re.fullmatch(r"[\w./-]+", word)]
    modules = [path for path in paths if path.endswith((".py", ".hpp", ".cpp"))]
    in_folders = [path for path in paths if "/" in path and path.partition("/")[0] in FOLDERS]
    assert [name for name in {*modules, *in_folders} if not is_source(name)] == []


def test_the_pages_that_the_source_names_exist():
    files = [ROOT / name for name in SOURCES if name.endswith((".py", ".hpp"))]
    named = {name for file in files for name in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text(encoding="utf-8"))}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_functions_and_tests_of_the_paper_exist():
    rows = prose(ROOT / "docs" / "paper.md").partition("|---|---|---|\n")[2].partition("\n\n")[0].splitlines()
    tests = (ROOT / "tests" / "bounds" / "test_paper.py").read_text(encoding="utf-8")
    assert rows
    for row in rows:
        for module, names in re.findall(r"`([\w/]+\.py)`: ((?:`\w+`(?:, )?)+)", row):
            code = (ROOT / "hpcocp" / module).read_text(encoding="utf-8")
            assert [name for name in re.findall(r"\w+", names) if f"def {name}(" not in code] == [], module
        assert [name for name in re.findall(r"`(test_\w+)`", row) if f"def {name}(" not in tests] == []


@on_each(sorted((ROOT / "docs" / "mathematics").glob("*.md")))
def test_markdown_leaves_inline_formulas_alone(page):
    """Between bare dollars, it takes `)_` or `*` for emphasis and drops the backslash of `\\,`. Backticks stop that."""
    formulas = re.findall(r"\$([^$\n]+)\$", prose(page))
    assert [each for each in formulas if not each.startswith("`") and re.search(r"\W_|\*|\\\W", each)] == []


def test_a_tool_writes_each_marked_table():
    written = {("accuracy.md", name) for name in accuracy.TABLES}
    written |= {(page, name) for name, (page, _) in benchmark.TABLES.items()}
    written |= {("README.md", name) for name in benchmark.HEADLINES}
    for tool in (ROOT / "tools").glob("*.py"):
        code = tool.read_text(encoding="utf-8")
        written |= set(re.findall(r'publish\(DOCS / "([\w.]+)", "(\w+)"', code))
        written |= {("README.md", name) for name in re.findall(r'replace\(README, "(\w+)"', code)}
    for marker in ("begin", "end"):
        marked = [(page.name, name) for page in MANUAL for name in re.findall(rf"<!-- {marker} (\w+) -->", prose(page))]
        assert sorted(marked) == sorted(written)


def test_writing_a_table_changes_nothing_else(tmp_path):
    page = tmp_path / "page.md"
    layout = "α\n<!-- begin a -->\n\n{}\n\n<!-- end a -->\n<!-- begin b -->\nkept\n<!-- end b -->\n"
    page.write_text(layout.format("old"), encoding="utf-8")
    doc_tables.replace(page, "a", doc_tables.table(["x", "y"], [[1, 2]]))
    with pytest.raises(ValueError, match="markers"):
        doc_tables.replace(page, "c", "new")
    assert page.read_text(encoding="utf-8") == layout.format("| x | y |\n|---|---|\n| 1 | 2 |")


def test_a_benchmark_counts_the_memory_of_its_command_and_not_its_own(tmp_path):
    _held = b"x" * (300 << 20)
    run = benchmark.Benchmark(tmp_path, 1, None).time(sys.executable, "-c", "b'x' * (100 << 20)")
    assert 100 < run.megabytes < 150
