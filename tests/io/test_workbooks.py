import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from files import assert_state, saved
from references import qubit

import qtomo_jax as qtomo

ROWS = [["setting", "0", "1"], ["X", 52, 48], ["Y", 91, 9], ["Z", 70, 30]]
STATE = qubit([0.04, 0.82, 0.4])


def book_of(rows=ROWS):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def with_xml(book, change):
    source, stream = zipfile.ZipFile(io.BytesIO(saved(book.save))), io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            text = source.read(name).decode()
            archive.writestr(name, change(text) if name.endswith("sheet1.xml") else text)
    return stream.getvalue()


@pytest.mark.parametrize("title", ["expectation (%)", "expectation"])
def test_cells_formatted_as_percentages(read, title):
    book = book_of([["observable", title, "error (%)"], ["X", 0.6, 1], ["Y", 0, 1], ["Z", 0.7, 1]])
    for cell in book.active["B"][1:]:
        cell.number_format = "0.0%"
    data = read(saved(book.save))
    assert_state(data, qubit([0.6, 0, 0.7]))
    np.testing.assert_allclose(data.counts.sum(-1), 1e4)


def test_shares_under_a_title_in_percent_are_warned_of(read):
    data = read("observable,expectation (%),error (%)\nX,0.6,0.01\nY,0,0.01\nZ,0.7,0.01")
    with pytest.warns(qtomo.FitWarning, match="exceeds 1%"):
        qtomo.estimate(data, qtomo.LinearInversion())


def test_an_error_cell_is_named_whatever_the_prefix_of_its_tags(read):
    def prefixed(text):
        return re.sub(r"<(/?)(?=\w)", r"<\1x:", text).replace("xmlns=", "xmlns:x=")

    book = book_of()
    assert_state(read(with_xml(book, prefixed)), STATE)
    book.active["C3"] = "#N/A"
    with pytest.raises(qtomo.InputError, match="#N/A in cell C3"):
        read(with_xml(book, prefixed))


def test_errors_and_formulas_outside_the_table_do_no_harm(read):
    book = book_of()
    book.create_sheet("scratch")["B7"] = "#DIV/0!"
    book.active["F3"] = "#REF!"
    book.active["E2"] = '=IF(B2<5,"low","")'
    assert_state(read(with_xml(book, lambda x: x.replace('r="E2"', 'r="E2" t="str"'))), STATE)


def test_a_hidden_sheet_is_passed_over(read):
    book = book_of([ROWS[0], *([x, 1, 1] for x in "XYZ")])
    old, new = book.active, book.create_sheet("new")
    for row in ROWS:
        new.append(row)
    book.active, old.sheet_state = 1, "hidden"
    assert_state(data := read(saved(book.save)), STATE)
    assert "'Sheet' (hidden)" in data.notes[-1]
    assert read(saved(book.save), sheet="Sheet").counts.sum() == 6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: '<!DOCTYPE a [<!ENTITY b "c">]>' + x, "entities"),
        (lambda x: x.replace("<sheetData>", "<a>" * 10_000), "nested too deeply"),
        (
            lambda x: (
                x.replace('<row r="4"', '<row r="99999999"')
                .replace(' r="C4"', "")
                .replace(' r="B4"', "")
                .replace(' r="A4"', "")
            ),
            "limit",
        ),
    ],
)
def test_a_sheet_that_would_exhaust_the_reader_is_refused(read, change, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        read(with_xml(book_of(), change))
