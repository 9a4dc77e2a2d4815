"""Tables of samples, however they were saved."""

import gzip

import numpy as np
import pytest
from helpers import refusal
from hypothesis import given
from hypothesis import strategies as st

from hpcocp.errors import InputError
from hpcocp.formats.tables import reader as table
from hpcocp.formats.tables.reader import read_table

ROWS = np.array([[0, 0, 1.5], [0.25, 0, -2e-7], [0, 1.5, 300], [0.25, 1.5, 4.125]])


def read(folder, content, field=None, coordinates=None, name="scan.csv", dimension=2, decimal=None):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / name, dimension, field, "measured", coordinates, decimal)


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
    assert not found.notes
    assert found.unit == ("mm" if "[mm]" in names else None)


def test_a_row_of_units_other_columns_and_a_constant_z(tmp_path):
    text = "time,x,y,z,measured,note\ns,m,m,m,K,\n" + "".join(f'12:00,{x},{y},3,{t},"a, b"\n' for x, y, t in ROWS)
    assert np.array_equal(as_rows(read(tmp_path, gzip.compress(text.encode()), name="scan.csv.gz")), ROWS)


def test_columns_of_other_names_or_of_none(tmp_path):
    body = "".join(f"{x} {y} {t}\n" for x, y, t in ROWS)
    assert np.array_equal(as_rows(read(tmp_path, "v u T\n" + body, coordinates=["u", "v"])), ROWS[:, [1, 0, 2]])
    assert "coordinates = [" in refusal(read, tmp_path, "v u T\n" + body)
    bare = read(tmp_path, body)
    assert np.array_equal(as_rows(bare), ROWS)
    assert "no header" in bare.notes[0]


@pytest.mark.parametrize(
    ("header", "separator"), [("# y x T", ","), ("# y, x, T", " "), ("% y   x   T (K) @ t=1", " "), ("y;x;T", "\t")]
)
def test_a_header_that_was_typed_apart_from_its_rows(tmp_path, header, separator):
    found = read(tmp_path, header + "\n" + "".join(f"{y}{separator}{x}{separator}{t}\n" for x, y, t in ROWS), "T")
    assert np.array_equal(as_rows(found), ROWS)
    assert not found.notes


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("x;y;T\n0;0;900\n0,5;0;1,100\n", 1.1),
        ("x;y;T\n0;0;900\n0,5;0;1.100\n", 1100),
        ('x,y,T\n0,0,900\n0.5,0,"1,100"\n', 1100),
        ('x,y,T\n0,0,"1,000"\n1,0,"1,100,000"\n', 1.1e6),
        ("x;y;T\n0;0;1.000\n1;0;1.100,5\n", 1100.5),
        ("x;y;T\n0;0;900\n1;0;1'100.5\n", 1100.5),
        ("x;y;T\n0;0;900\n1;0;1\u202f100,5\n", 1100.5),
        ("x;y;T\n0;0;0,900\n1;0;1,100\n", 1.1),
        ("x;y;T;p\n0;0;900;0,5\n1;0;1,100;1\n", 1.1),
        ("x,y,T\n0,0,293.150\n1,0,294.125\n", 294.125),
    ],
)
def test_a_mark_that_the_file_explains(tmp_path, content, value):
    assert read(tmp_path, content, "T").values[-1] == value


@pytest.mark.parametrize(
    "content",
    [
        'x,y,T\n0,0,900\n1,0,"1,100"\n',
        "x;y;T\n0;0;900\n1;0;1.100\n",
        "x y T\n0 0 900\n1 0 1.100\n",
        "x\ty\tT\n0\t0\t900\n1\t0\t1,100\n",
    ],
)
def test_a_mark_that_may_be_one_of_thousands_needs_a_key(tmp_path, content):
    assert "line 3" in (message := refusal(read, tmp_path, content))
    assert "between thousands; set decimal" in message
    assert {read(tmp_path, content, decimal=mark).values[-1] for mark in ".,"} == {1.1, 1100}


def test_a_column_with_another_mark_than_the_rest_is_not_taken_for_thousands(tmp_path):
    assert "thousands" in refusal(read, tmp_path, "x;y;T\n0;0;293.150\n0,5;0;294.125\n")


@given(st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=5), st.sampled_from(".,"), st.integers(0, 3))
def test_grouped_numbers_are_read_rightly_or_refused(tmp_path_factory, numbers, decimal, digits):
    values = np.array(numbers) / 10**digits
    swap = str.maketrans(".,", ",.") if decimal == "," else {}
    text = "x;T\n" + "".join(f"{x};{value:,.{digits}f}\n".translate(swap) for x, value in enumerate(values))
    folder = tmp_path_factory.mktemp("table")
    assert np.array_equal(read(folder, text, decimal=decimal).values, values)
    try:
        outcome = np.array_equal(read(folder, text).values, values)
    except InputError as error:
        outcome = "decimal =" in str(error)
    assert outcome


@pytest.mark.parametrize(
    ("header", "dimension"), [("x,depth,T", 2), ("x,Breite,T", 2), ("r,z,T", 3), ("x,y,height [m],T", 3)]
)
def test_a_column_that_may_be_a_coordinate_needs_a_key(tmp_path, header, dimension):
    *places, _ = names = header.split(",")
    content = header + "\n" + "".join(",".join([f"{x}", f"{y}", "1"][: len(places)]) + f",{t}\n" for x, y, t in ROWS)
    assert "may be a coordinate; set coordinates = [" in refusal(read, tmp_path, content, "T", dimension=dimension)
    assert read(tmp_path, content, "T", places, dimension=dimension).points.shape == (4, len(names) - 1)


@pytest.mark.parametrize(
    ("content", "field", "dimension"),
    [
        ("id,x,T1,T2\n1,0,5,7\n2,1,6,8\n", "T1", 2),
        ("x,T,p [Pa]\n0,5,7\n1,6,8\n", "T", 2),
        ("x,y\n0,5\n1,6\n", "y", 2),
        ("x,y,T,emissivity\n0,0,5,1\n1,0,6,1\n0,1,5,1\n1,1,6,1\n", "T", 3),
    ],
)
def test_a_table_that_plainly_lacks_an_axis(tmp_path, content, field, dimension):
    found = read(tmp_path, content, field, dimension=dimension)
    assert (found.axes, found.values[1]) == (list(range(dimension - 1)), 6)
    assert found.notes == [f"it holds for every {'xyz'[dimension - 1]}"]


@pytest.mark.parametrize(("header", "field"), [("x1,x2,y", "y"), ("x1,x2,y", None), ("x_0,x_1,z", None)])
def test_numbered_coordinates(tmp_path, header, field):
    found = read(tmp_path, header + "\n" + "".join(f"{x},{y},{t}\n" for x, y, t in ROWS), field)
    assert np.array_equal(as_rows(found), ROWS)


@pytest.mark.parametrize(
    ("separator", "names"),
    [
        ("    ", ["T (K) @ P=1, h=5", "T (K) @ P=2, h=5"]),
        (" ", ["T (K) @ P=1, h=5", "T (K) @ P=2, h=5"]),
        (",", ["T (K) @ P=1, h=5", "T (K) @ P=2, h=5"]),
        ("    ", ["T (K) @ 1: P=1 W", "T (K) @ 2: P=2 W"]),
        (";", ["T [°C]", "T [K]"]),
    ],
)
def test_the_columns_of_a_sweep(tmp_path, separator, names):
    rows = [["% x", "y", *names], *([f"{x}", f"{y}", "0", f"{t}"] for x, y, t in ROWS)]
    content = "% Length unit:   cm\n" + "".join(separator.join(row) + "\n" for row in rows)
    found = read(tmp_path, content, names[1])
    assert (np.array_equal(as_rows(found), ROWS), found.unit) == (True, "cm")
    assert "several columns named 'T'" in refusal(read, tmp_path, content, "T")
    assert np.array_equal(read(tmp_path, content, "4").values, ROWS[:, 2])
    assert "no column" in refusal(read, tmp_path, content, "T (K) @ P=3, h=5" if "@" in names[0] else "T [°F]")


def test_text_after_the_last_row_is_noted(tmp_path):
    found = read(tmp_path, "x,y,T\n0,0,1\n1,0,2\nMean,,1.5\nExported on 2026-01-02 at 12:00\n")
    assert (found.values.tolist(), found.notes) == ([1, 2], ["its text from line 4 on holds no samples"])


@pytest.mark.parametrize("piece", [" ", " (", "[", " @ a=1,", "#"])
def test_a_long_title(tmp_path, piece):
    title = "x" + piece * (90_000 // len(piece)) + "y"
    assert read(tmp_path, f"{title}\nx,y,T\n0,0,1\n1,0,2\n").values.tolist() == [1, 2]


def test_a_wide_table(tmp_path):
    header = "x,y," + ",".join(f"T{step}" for step in range(10_000))
    content = header + "\n" + "".join(f"{row},0," + "1," * 9_999 + f"{row}\n" for row in range(30))
    assert read(tmp_path, content, "T9999").values.tolist() == list(range(30))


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
        ("x;y;T\n0;0;1.25\n1;0;3,5\n", "one decimal mark"),
        ("x,y,T\n0,0,1\n1,0,2\nzone 2\n0;1;3\n1;1;4\n", "line 5 holds numbers"),
        ("x,T\n0,1\n1,2\n2O,3\n", "line 4 holds numbers"),
        ("x,T\n0,1\n1,2\n2,3\n\nx,y,T\n0,0,1\n1,0,2\n", "line 2 starts a block of numbers"),
        ("# x y T\n0 0 1\n1 0 2\n# y x T\n2 0 3\n", "line 4 is a second header"),
        ("x [m],y [mm],T\n0,0,1\n1,0,2\n", "in m and mm"),
        ("0.3 0.1 0.5\n0.9 0.2 0.1\n0.4 0.8 0.7\n", 'set coordinates = ["1", "2"]'),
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
