"""A table as people save it gives the clean file's result; any bytes give that or an error."""

import codecs
import contextlib
import io
import unicodedata
from unittest import mock

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kclust_jax as kc
from file_helpers import contents, csv_text, write
from kclust_jax.io.formats import delimited

TABLES = {
    "points": (
        [
            ("name", "lat", "lon", "demand"),
            ("Zürich", 47.37, 8.54, 4210),
            ("Genève", 46.2, -6, 20),
            ("Bern Süd", 46.95, 7.45, 1340),
        ],
        {"weights": "demand"},
    ),
    "matrix": (
        [
            ("zone", "7 Site", "8 Site"),
            ("060750479.01", 1773.93, 5),
            ("Öd", 0, 4990.1),
            ("0012", 7.25, 8),
        ],
        {"kind": "matrix"},
    ),
    "trips": (
        [("distance", "site", "client"), (1671.5, "é", "007"), (3, "f", "007"), (2.25, "f", "7")],
        {},
    ),
    "edges": ([("source", "target", "length"), ("å", "b", 1200.5), ("b", "c", 3)], {}),
}


def restyled(rows, style):
    return [[cell if isinstance(cell, str) else style(cell) for cell in row] for row in rows]


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def quoted(rows):
    return [[f'"{cell}"' for cell in row] for row in rows]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


WAYS = {
    "byte-order mark": lambda rows: csv_text(rows).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda rows: csv_text(rows, "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: csv_text(rows).encode("utf-16-be"),
    "Windows code page": lambda rows: csv_text(rows).replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda rows: unicodedata.normalize("NFD", csv_text(rows).replace("\n", "\r")),
    "semicolons": lambda rows: csv_text(rows, ";"),
    "bars": lambda rows: csv_text(rows, "|"),
    "spaces": lambda rows: csv_text(quoted(rows), "  "),
    "decimal commas": lambda rows: csv_text(restyled(rows, german), ";"),
    "quoted decimal commas": lambda rows: csv_text(quoted(restyled(rows, german))),
    "thousands commas": lambda rows: csv_text(quoted(restyled(rows, "{:,}".format))),
    "declared separator": lambda rows: "sep=;\n" + csv_text(rows, ";"),
    "title": lambda rows: "Travel, in minutes\nExported 2024-01-01\n\n" + csv_text(rows),
    "padded title": lambda rows: csv_text([["Report 7"] + [""] * (len(rows[0]) - 1), *rows], ";"),
    "details": lambda rows: "Year,2024\nSource,survey\n" + csv_text(rows),
    "blank rows": lambda rows: "\n" + csv_text(rows).replace("\n", "\n\n") + ",,\n  \n",
    "blank columns": lambda rows: csv_text([("", *row, "") for row in rows]),
    "letter case": lambda rows: csv_text([[name.title() for name in rows[0]], *rows[1:]]),
    "spaces around cells": lambda rows: csv_text(rows, " , "),
    "xlsx": lambda rows: workbook(Notes=[["Read me"]], Data=[["Title"], [], *rows]),
    "xlsx of text": lambda rows: workbook(Data=[(None, *row) for row in restyled(rows, str)]),
}


@pytest.mark.parametrize("way", WAYS)
def test_another_way_of_saving_gives_the_clean_files_result(tmp_path, way):
    for rows, options in TABLES.values():
        clean = contents(write(tmp_path / "clean.csv", csv_text(rows)), **options)
        assert len(clean[0]) > 1
        assert contents(write(tmp_path / "other", WAYS[way](rows)), **options) == clean


def test_flags_settle_what_the_file_cannot(tmp_path):
    path = write(tmp_path / "p.csv", "name;x;y\nМосква;1.234;0\nТверь;0;0\n".encode("cp1251"))
    with pytest.raises(ValueError, match=r"line 2: .*--encoding"):
        contents(path)
    for decimal, distance in ((".", 1.234), (",", 1234)):
        ids, _, costs = contents(path, encoding="cp1251", decimal=decimal)
        assert (ids, costs[0][1]) == (["Москва", "Тверь"], distance)

    sheets = {"Old": [("x", "y"), (0, 0), (1, 0)], "New": [("x", "y"), (0, 0), (2.125, 0)]}
    path = write(tmp_path / "p.xlsx", workbook(**sheets))
    with pytest.raises(ValueError, match="choose from Old, New with --sheet"):
        contents(path)
    assert contents(path, sheet="new", decimal=",")[2][0][1] == 2.125


@pytest.mark.parametrize(
    ("name", "encoding"), [("上海", "gbk"), ("さいたま", "cp932"), ("서울", "cp949")]
)
def test_a_code_page_that_is_not_western_is_never_guessed(tmp_path, name, encoding):
    path = write(tmp_path / "p.csv", f"name,x,y\n{name},1,2\n".encode(encoding))
    with pytest.raises(ValueError, match="--encoding"):
        contents(path)
    assert contents(path, encoding=encoding)[0] == [name]


def test_a_row_of_totals_is_left_out_but_a_place_called_total_is_not(tmp_path):
    text = "name,x,y\na,1,2\nb,3,5\nTotal,"
    assert contents(write(tmp_path / "p.csv", text + "4,7\n"))[0] == ["a", "b"]
    assert contents(write(tmp_path / "p.csv", text + "9,9\n"))[0] == ["a", "b", "Total"]


def outcome(path, options):
    try:
        return contents(path, **options)
    except ValueError as error:
        return str(error)


SAMPLES = [
    (csv_text(rows + rows[1:] * (kind in ("trips", "edges")), separator).encode(), options)
    for kind, (rows, options) in TABLES.items()
    for separator in ",;\t"
] + [
    (b"1.5 2\n3 4\n5 -6\n7 8\n", {}),
    (b"3 2 1\n1 2 5\n2 3 4\n", {}),
    (b"DIMENSION: 2\nEDGE_WEIGHT_TYPE: GEO\nNODE_COORD_SECTION\n1 1 2\n2 3 4\nEOF\n", {}),
    (
        b"DIMENSION: 3\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: UPPER_ROW\n"
        b"EDGE_WEIGHT_SECTION\n1 2 3\n",
        {},
    ),
]
SCRAPS = st.sampled_from(
    [*'\n,;\t "-.0e', "", "\n\n", "nan", "inf", "1e999", "9" * 30, "True", "Total", "x", "\0", "é"]
).map(str.encode)


@st.composite
def damaged(draw, samples):
    content, options = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(0, 4))):
        start = draw(st.integers(0, len(content)))
        content = content[:start] + draw(SCRAPS) + content[start + draw(st.integers(0, 6)) :]
    return content, options


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


BINARY = [(npy(np.eye(3)), {}), (npy(np.array(["a"])), {}), (workbook(A=TABLES["points"][0]), {})]
KINDS = st.sampled_from([None, "points", "matrix", "trips", "edges", "orlib", "tsplib"])
ANYTHING = st.binary(max_size=60) | st.lists(SCRAPS, max_size=30).map(b"".join)


@pytest.mark.filterwarnings("error", "ignore:the diagonal holds")
@settings(max_examples=600)
@given(st.tuples(ANYTHING, st.just({})) | damaged(SAMPLES) | damaged(BINARY), KINDS)
def test_any_bytes_give_a_problem_or_an_error_that_names_its_cause(scratch, sample, kind):
    content, options = sample
    found = outcome(write(scratch, content), {"kind": kind} | options)
    if isinstance(found, str):
        causes = (str(scratch), "reach", "pieces", "rescale")
        assert any(cause in found for cause in causes)
    else:
        assert np.shape(found[2]) == (len(found[0]), len(found[1]))
        assert (np.array(found[2]) >= 0).all()


@settings(max_examples=150)
@given(
    damaged(SAMPLES[:4]), st.sampled_from(["weights", "facilities"]), st.sampled_from(list(TABLES))
)
def test_any_second_file_gives_a_problem_or_an_error(scratch, sample, role, kind):
    rows, options = TABLES[kind]
    main = write(scratch.with_name("main"), csv_text(rows))
    found = outcome(main, options | {role: write(scratch, sample[0])})
    assert str(scratch) in found if isinstance(found, str) else len(found[0]) > 1


@pytest.mark.filterwarnings("ignore:the diagonal holds")
@settings(max_examples=300)
@given(damaged(SAMPLES), st.sampled_from([b"", codecs.BOM_UTF8]), st.sampled_from([b"\n", b"\r\n"]))
def test_the_path_for_large_files_agrees_with_the_plain_one(scratch, sample, mark, line_end):
    content, options = mark + sample[0].replace(b"\n", line_end), sample[1]
    plain = outcome(write(scratch, content), options)
    with mock.patch.object(delimited, "BULK_BYTES", 0):
        assert outcome(scratch, options) == plain


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("", None),
        ("c1,s1\n", "line 20002: this row does not fit"),
        ("c1,s1,1,2\n", "line 20002: this row does not fit"),
        ("c1,s1,\n", "line 20002: column 'km' is empty"),
        ("c1,s1,-1\n", "line 20002: column 'km' has -1"),
    ],
)
def test_a_large_file(tmp_path, fault, message):
    lengths = np.random.default_rng(0).random((200, 100))
    rows = [(f"c{j}", f"s{i}", length) for (j, i), length in np.ndenumerate(lengths)]
    path = write(tmp_path / "t.csv", "client,site,km\n" + csv_text(rows) + fault)
    assert path.stat().st_size > delimited.BULK_BYTES
    with pytest.raises(ValueError, match=message) if fault else contextlib.nullcontext():
        assert (kc.read_problem(path, 1).costs() == lengths).all()


@pytest.mark.parametrize("length", [7, 8, 9, 40, 300])
def test_a_large_file_keeps_ids_that_are_longer_than_those_at_its_top(tmp_path, length):
    ids = [*map(str, range(30_000)), "é" * length + "a", "é" * length + "b"]
    path = write(tmp_path / "p.csv", "id,x,y\n" + "".join(f"{name},1.5,2\n" for name in ids))
    assert list(kc.read_problem(path, 1).client_ids) == ids
