"""The pieces of the report's HTML. Each escapes the text that it is given, and is empty if it has nothing to show."""

import base64
from collections.abc import Collection, Iterable, Sequence
from html import escape
from typing import NamedTuple

MOST_ROWS_SHOWN = 25  # a longer table is folded away

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; }
h1, p { overflow-wrap: anywhere; }
h1 { margin-bottom: .8rem; }
h2 { margin: 2rem 0 .5rem; font-size: 1.25rem; break-after: avoid; }
p { margin: .5rem 0; }
.note { color: #555; font-size: .875rem; }
.good { --ink: #1d6b42; --paper: #eff7f2; }
.plain { --ink: #4a5560; --paper: #f3f4f6; }
.open { --ink: #a34a05; --paper: #fcf3ea; }
.bad { --ink: #b01f24; --paper: #fcefef; }
.verdict { border-left: 5px solid var(--ink); background: var(--paper); padding: .4rem 1rem; }
.verdict p { margin: .3rem 0; white-space: pre-wrap; }
.verdict strong { color: var(--ink); font-size: 1.1rem; }
.mark { color: var(--ink); background: var(--paper); font-weight: 600; padding: .1rem .5rem; border-radius: .25rem; }
.pictures { display: flex; flex-wrap: wrap; justify-content: center; align-items: center; gap: 1.5rem 1rem; }
.pictures figure { margin: 0; flex: 1 1 26rem; text-align: center; break-inside: avoid; }
.pictures img { max-width: 100%; max-height: 28rem; }
.pictures .wide { flex-basis: 100%; }
.pictures .wide img { max-height: none; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
table { margin: .5rem 0 1rem; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap; }
th { color: #555; font-size: .875rem; vertical-align: bottom; }
th:first-child, td:first-child { padding-left: 0; }
.words { text-align: left; }
tfoot td { font-weight: 600; border-bottom: none; }
summary { cursor: pointer; margin: .5rem 0; }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; font-size: .875rem; }
"""


class Picture(NamedTuple):
    name: str
    description: str
    png: bytes
    is_wide: bool = False  # whether it takes the page's whole width


class Mark(NamedTuple):
    """A cell that stands out, in the colour of its tone."""

    text: str
    tone: str


Row = Sequence[str | Mark]


def table(header: Sequence[str], rows: Sequence[Row], words: Collection[int] = (0,), foot: Row | None = None) -> str:
    """Return a table without its empty columns. The columns `words` are set to the left."""
    if not rows:
        return ""
    columns = [column for column in range(len(header)) if any(row[column] for row in rows)]

    def cell(tag: str, column: int, content: str | Mark) -> str:
        if isinstance(content, Mark):
            inner = f'<span class="mark {content.tone}">{escape(content.text)}</span>'
        else:
            inner = escape(content)
        return f'<{tag} class="words">{inner}</{tag}>' if column in words else f"<{tag}>{inner}</{tag}>"

    def line(tag: str, row: Row) -> str:
        return "<tr>" + "".join(cell(tag, column, row[column]) for column in columns) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    footer = f"<tfoot>{line('td', [*foot, *[''] * (len(header) - len(foot))])}</tfoot>" if foot else ""
    return f"<table>\n<thead>{line('th', header)}</thead>{body}{footer}</table>\n"


def folded_if_long(summary: str, content: str, rows: int) -> str:
    return (
        f"<details><summary>{escape(summary)}</summary>\n{content}</details>\n" if rows > MOST_ROWS_SHOWN else content
    )


def paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>\n" for line in lines)


def note(sentences: Iterable[str]) -> str:
    text = " ".join(sentences)
    return f'<p class="note">{escape(text)}</p>\n' if text else ""


def section(heading: str, *parts: str) -> str:
    return f"<h2>{escape(heading)}</h2>\n{''.join(parts)}" if any(parts) else ""


def figures(pictures: Sequence[Picture]) -> str:
    def figure(picture: Picture) -> str:
        data = base64.b64encode(picture.png).decode()
        image = f'<img alt="{escape(picture.description)}" src="data:image/png;base64,{data}">'
        return f'<figure class="wide">{image}</figure>' if picture.is_wide else f"<figure>{image}</figure>"

    return f'<div class="pictures">{"".join(map(figure, pictures))}</div>\n' if pictures else ""
