"""Tables of samples, however they were saved."""

import gzip

import numpy as np
import pytest
from helpers import refusal
from hypothesis import given
from hypothesis import strategies as st

from hpcocp.formats import table
from hpcocp.formats.table import read_table

ROWS = np.array([[0, 0, 1.5], [0.25, 0, -2e-7], [0, 1.5, 300], [0.25, 1.5, 4.125]])


def read(folder, content, field=None, coordinates=None, name="scan.csv", dimension=2):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / name, dimension, field, "measured", coordinates)


def as_rows(found):
    return np.column_stack([found.points, found.values])


@given(
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    names=st.sampled_from(["x y T", "X Y t", "Points:0 Points:1 T", "x[mm] y[mm] T(°C)", "pos_x pos_y T"]),
    order=st.permutations(range(3)),
    title=st.sampled_from(["", "Kamera 2\n\n", "# made 2026-01-02, x in mm\n", "Emissivity;0,95\nSize;2;2\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoted=st.booleans(),
)
def test_every_dialect_gives_the_same_numbers(tmp_path_factory, marks, names, order, title, ending, encoding, quoted):
    separator, decimal = marks
    cells = [names.split(), *([f"{number:g}".replace(".", decimal) for number in row] for row in ROWS)]
    quote = '"' if quoted or separator == decimal else ""
    text = title + "".join(separator.join(quote + row[i] + quote for i in order) + "\n" for row in cells)
    found = read(tmp_path_factory.mktemp("table"), text.replace("\n", ending).encode(encoding), "T")
    assert np.array_equal(as_rows(found), ROWS)
    assert not found.warnings


def test_a_row_of_units_other_columns_and_a_constant_z(tmp_path):
    text = "time,x,y,z,measured,note\ns,m,m,m,K,\n" + "".join(f'12:00,{x},{y},3,{t},"a, b"\n' for x, y, t in ROWS)
    assert np.array_equal(as_rows(read(tmp_path, gzip.compress(text.encode()), name="scan.csv.gz")), ROWS)


def test_columns_of_other_names_or_of_none(tmp_path):
    body = "".join(f"{x} {y} {t}\n" for x, y, t in ROWS)
    assert np.array_equal(as_rows(read(tmp_path, "v u T\n" + body, coordinates=["u", "v"])), ROWS[:, [1, 0, 2]])
    assert "coordinates = [" in refusal(read, tmp_path, "v u T\n" + body)
    bare = read(tmp_path, body)
    assert np.array_equal(as_rows(bare), ROWS)
    assert "no header" in bare.warnings[0]


@pytest.mark.parametrize(
    ("header", "separator"), [("# y x T", ","), ("# y, x, T", " "), ("% y   x   T (K) @ t=1", " "), ("y;x;T", "\t")]
)
def test_a_header_that_was_typed_apart_from_its_rows(tmp_path, header, separator):
    found = read(tmp_path, header + "\n" + "".join(f"{y}{separator}{x}{separator}{t}\n" for x, y, t in ROWS), "T")
    assert np.array_equal(as_rows(found), ROWS)
    assert not found.warnings


@pytest.mark.parametrize(
    ("content", "is_doubtful"),
    [
        ('x,y,T\n0,0,900\n1,0,"1,100"\n', True),
        ("x;y;T\n0;0;900\n1;0;1.100\n", True),
        ("x;y;T\n0;0;900\n0,5;0;1,100\n", False),
        ("x,y,T\n0,0,293.150\n1,0,294.125\n", False),
    ],
)
def test_a_mark_that_may_be_one_of_thousands_gets_a_warning(tmp_path, content, is_doubtful):
    assert ["thousands" in each for each in read(tmp_path, content).warnings] == [True] * is_doubtful


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "-", "n/a"])
def test_a_missing_value_stays_missing(tmp_path, mark):
    assert np.isnan(read(tmp_path, f"x,y,T\n0,0,1\n1,0,{mark}\n0,1,3\n").values).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no table"),
        ("x,y,T\n", "no table"),
        ("x,y,T\n0,0,1\n1,0\n0,1,3\n", "line 3 has 2 columns"),
        ("x,y,T\n0,0,1\n0,5,0,1,5\n", "line 3 has 5 columns"),
        ("x,y,T\n0,0,1\n1,0,hot\n", "'hot' in the column 'T' is no number"),
        ("x,y,T\n0,0,1\n,0,2\n", "in the column 'x' is no number"),
        ("x,y,T\nNaN,0,1\n1,0,2\n0,1,3\n", "line 2: 'NaN' in the column 'x'"),
        ("x,y,T\n0,0,1\n#DIV/0!,0,2\n0,1,3\n", "line 3: '#DIV/0!' in the column 'x'"),
        ("x,y,T\nabout 0,0,1\n1,0,2\n0,1,3\n", "line 2: 'about 0' in the column 'x'"),
        ("x;y;T\n0;0;1.200\n1;0;3,5\n", "one decimal mark"),
        ("x,y,T\n0,0,1\nx,y,T\n1,0,2\n", "more numbers follow"),
        ("x,y,T,p\n0,0,1,2\n1,0,2,3\n", "choose one with `field`: T, p"),
        ("x,y,z,T\n0,0,0,1\n1,0,1,2\n", "z varies"),
        (("20.5," * 40 + "\n") * 30, "saved as a matrix"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(tmp_path, content, words):
    assert words in refusal(read, tmp_path, content)


def test_the_limits(tmp_path, monkeypatch):
    assert "characters" in refusal(read, tmp_path, "x,y,T\n" + "0" * (table.MAX_LINE + 1))
    monkeypatch.setattr(table, "MAX_ROWS", 10)
    assert "at most 10 rows" in refusal(read, tmp_path, "x,y,T\n" + "0,0,1\n" * 600)
    monkeypatch.setattr(table, "MAX_BYTES", 2**20)
    assert "1 MiB" in refusal(read, tmp_path, " " * (2**20 + 1))
    assert "unpacks to more" in refusal(read, tmp_path, gzip.compress(b" " * 2**22), name="scan.csv.gz")
