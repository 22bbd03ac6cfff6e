import csv
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from data_files import written
from podstep import PodstepError
from podstep_builder.runs.readers.containers.sheets import read_table
from podstep_builder.text import locate, natural_key, read_text, split_unit
from podstep_builder.text.numerals import parse_number

CLEAN = "time,Wärme [W]\n0,1200.5\n0.5,-2\n1,3e-05\n"
VALUES = [[0, 1200.5], [0.5, -2], [1, 3e-5]]
seeded = settings(derandomize=True, deadline=None, max_examples=50, database=None)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends_give_the_same_text(tmp_path, encoding, end):
    assert read_text(written(tmp_path / "a.csv", CLEAN.replace("\n", end), encoding)) == CLEAN


def test_a_guessed_code_page_is_noted(tmp_path):
    assert "Windows-1252" in read_table(written(tmp_path / "a.csv", CLEAN, "cp1252")).notes[0]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace("\n", ",\n\n,,\n"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Heater test, March\n\nOperator,Ann\n" + CLEAN,
        '# Exported,"by the rig\n' + CLEAN,
        "# " + CLEAN,
        "% " + CLEAN.replace(",", "   "),
        "Time,14:54\n" + CLEAN,
        CLEAN.replace("Wärme [W]", "Wärme\n-,W"),
        CLEAN.replace("1200.5", '"1,200.5"').replace("-2", "\u22122 W"),
        'time;Wärme [W]\n0;1.200,5\n0,5;-2\n"1";3E-05',
        'time   "Wärme [W]"\n 0    1200.5\n 0.5 -2\n 1    0.3D-04\n',
        'time "Wärme [W]"\n0 1200,5\n0,5 -2\n1 3,0e-05\n',
    ],
)
@pytest.mark.parametrize("expected", [(), ("time",)])
def test_a_table_as_people_save_it_reads_like_the_clean_one(tmp_path, text, expected):
    table = read_table(written(tmp_path / "a.csv", text), expected)
    assert table.header == ("time", "Wärme [W]")
    assert table.numbers([0, 1]).tolist() == VALUES


def test_one_column_with_decimal_commas_is_one_column(tmp_path):
    table = read_table(written(tmp_path / "a.csv", "power\n1,5\n2,25\n3\n"))
    assert table.numbers([0]).ravel().tolist() == [1.5, 2.25, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1.500;2\n3;4\n", r"line 2, column `a`: `1.500` may mean 1.5 or 1500"),
        ('a,b\n"1,500",2\n3,4\n', r"line 2, column `a`: `1,500` may mean 1500 or 1.5"),
        ("a;b\n1,5;2.5\n", "line 2, column `b`: `2.5` has another decimal mark"),
        ("a,b\n1,2\n\n3,\n4,5", "line 4, column `b` is empty"),
        ("a,b\n1,2\n#N/A,4\n", "line 3, column `a`: `#N/A` is not a real number"),
        ("a,b\noops,2\n3,4\n", "line 2, column `a`: `oops`"),
        ("a,b\n1,2\n1,2\n3,4,5\n", "line 4: 3 values, but the table has 2"),
        ('a,b\n1,2\n"3,4\n5,6\n', "line 3: a quotation mark is never closed"),
        ("a,b\n1_0,2\n", "`1_0` is not a real number"),
        ("a,\0b\n1,2\n", "not a text file"),
        ("\n \n", "is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(PodstepError, match=message):
        read_table(written(tmp_path / "a.csv", text)).numbers([0, 1])


@seeded
@given(
    rows=st.integers(2, 4).flatmap(
        lambda width: st.lists(
            st.lists(
                st.floats(allow_nan=False, allow_infinity=False), min_size=width, max_size=width
            ),
            min_size=1,
            max_size=5,
        )
    ),
    separator=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Results\n\n", "# made by hand\n"]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, rows, separator, mark, quoting, title):
    header = list("abcd"[: len(rows[0])])
    text = io.StringIO()
    cells = [[f"{value:.16e}".replace(".", mark) for value in row] for row in rows]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([header, *cells])
    table = read_table(written(tmp_path_factory.getbasetemp() / "a.csv", title + text.getvalue()))
    assert list(table.header) == header
    np.testing.assert_array_equal(table.numbers(range(len(header))), rows)


@seeded
@given(st.text('01.,;e- \t\n"#a[]', max_size=40))
def test_any_text_gives_a_table_or_a_refusal(tmp_path_factory, text):
    with suppress(PodstepError):
        table = read_table(written(tmp_path_factory.getbasetemp() / "b.csv", text), ["a"])
        assert table.numbers(range(table.width)).shape == (len(list(table.rows())), table.width)


@seeded
@given(st.floats(allow_nan=False))
def test_numbers_are_read_to_the_last_bit(value):
    assert parse_number(repr(value)) == value
    assert parse_number(repr(value).replace(".", ","), ",") == value


@pytest.mark.parametrize(
    ("heading", "parts"),
    [("k (W/(m K))", ("k", "W/(m K)")), ("p[Pa]", ("p", "Pa")), ("u[0]", ("u[0]", ""))],
)
def test_units_are_split_from_headings(heading, parts):
    assert split_unit(heading) == parts


def test_names_sort_by_the_value_of_their_numbers():
    names = ["t_-1", "t_0", "t_1e-05", "t_0.5", "t_2", "t_10"]
    assert sorted(sorted(names), key=natural_key) == names
    assert natural_key("step-10")[1] == (10,)


@pytest.mark.parametrize("name", [r"Out\a.npz", r".\out\A.NPZ", r"C:\Users\ann\out\a.npz"])
def test_windows_paths_are_found(tmp_path, name):
    written(tmp_path / "a.npz", "")
    file = written(tmp_path / "out" / "a.npz", "")
    assert locate(name, tmp_path).samefile(file)
