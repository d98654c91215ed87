"""A workbook's cell means what its spreadsheet shows."""

import io
import re
import zipfile

import openpyxl
import pytest
from openpyxl.styles import Font

from capacity import InputError, LimitError

SHEET, BOOK = "xl/worksheets/sheet1.xml", "xl/workbook.xml"
ROWS = [["name", "length", "efficiency"], ["mill", 12, 0.25], ["port", 30], ["farm", 45]]


def workbook(change, rows=ROWS):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(data := io.BytesIO())
    return data.getvalue()


def repacked(data, part, pattern, replacement):
    with zipfile.ZipFile(io.BytesIO(data)) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    parts[part], changes = re.subn(pattern, replacement, parts[part])
    assert changes
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in parts.items():
            new.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize(
    ("title", "stored", "code", "expected"),
    [
        ("efficiency (%)", 0.4, "0%", 0.4),
        ("efficiency (%)", 0.4, "0.0%_);[Red](0.0%)", 0.4),
        ("efficiency (%)", 0.4, "[Blue]0.00\\ %;-0.00\\ %", 0.4),
        ("efficiency", 0.4, "0.0\\%", 0.004),
        ("efficiency", 40, '0"%"', 0.4),
        ("efficiency", 0.4, "0.00;0%", 0.4),
        ("efficiency", 0.4, "0.00_%", 0.4),
        ("efficiency", 0.456, "0.0", 0.456),
        ("efficiency", 4e-7, "0.00E+00", 4e-7),
        ("length", 650, '0" m"', "0.65 km"),
        ("length", 650, "#,##0\\ \\m", "0.65 km"),
        ("length", 650, 'General" metres"', "0.65 km"),
        ("length", 2500, '0.0," km"', "2.5 km"),
        ("length (km)", 2500, "0.0,", "2.5 km"),
        ("length", 2500, '[>=1000]0.0," km";0" m"', "2.5 km"),
        ("length", 650, '[>=1000]0.0," km";0" m"', "0.65 km"),
        ("length", 65, '_-* #,##0.00_-;\\-* #,##0.00_-;_-* "-"??_-;_-@_-', "65 km"),
        ("name", 7, "000", "007"),
        ("name", 7, '"Site "0";"', "Site 7;"),
    ],
)
def test_number_formats(imported, title, stored, code, expected):
    key = title.split()[0]
    column = ROWS[0].index(key) + 1

    def show(sheet):
        sheet.cell(1, column, title)
        sheet.cell(2, column, stored).number_format = code

    assert getattr(imported(workbook(show))[0].links[0], key) == expected


def test_a_unit_in_a_format_that_is_not_known_is_refused(imported):
    def show(sheet):
        sheet["B2"].number_format = '0" mi"'

    with pytest.raises(InputError, match='unknown unit "mi"'):
        imported(workbook(show))


def with_result(data, result):
    return repacked(data, SHEET, rb"</f><v ?/?>(</v>)?", b"</f><v>%d</v>" % result)


def test_a_formula_is_its_result_once_a_spreadsheet_has_calculated_it(imported):
    data = workbook(lambda sheet: sheet.cell(2, 2, "=B3-B4/1.5"))
    for uncalculated in (data, with_result(data, 0)):  # As openpyxl and XlsxWriter save them.
        with pytest.raises(InputError, match=r"cell B2 .* formula with no saved result"):
            imported(uncalculated)
    calculated = repacked(with_result(data, 0), BOOK, b'fullCalcOnLoad="1"', b"")
    assert imported(calculated)[0].links[0].length == "0 km"
    switch, notes = imported(with_result(data, 9))
    assert switch.links[0].length == "9 km"
    assert "may be out of date" in notes


def test_a_formula_in_a_column_that_is_not_read_does_no_harm(imported):
    rows = [["name", "km", "cost"], ["mill", 12, "=B2*9"], ["port", 30, "=B3*9"]]
    assert imported(with_result(workbook(id, rows), 0))[0].link_names == ("mill", "port")


def test_a_merged_cell_holds_for_all_its_rows(imported):
    switch, _ = imported(workbook(lambda sheet: sheet.merge_cells("C2:C4")))
    assert [link.efficiency for link in switch.links] == [0.25] * 3


def test_merged_headings_are_read_once(imported):
    rows = [["2026 links"], ["name", "length", "efficiency"], [None, "m"], *ROWS[1:]]
    data = workbook(lambda sheet: [sheet.merge_cells(r) for r in ("A1:C1", "A2:A3", "C2:C3")], rows)
    assert [link.length for link in imported(data)[0].links] == ["0.012 km", "0.03 km", "0.045 km"]


def test_a_rate_merged_across_a_matrix_holds_for_each_pair(imported):
    rows = [[None, "mill", "port", "farm"], ["mill", None, 0.5], ["port"], ["farm"]]
    switch, _ = imported(workbook(id), workbook(lambda sheet: sheet.merge_cells("C2:D2"), rows))
    assert dict(zip(switch.request_names, switch.rates, strict=True)) == {
        "mill-port": 0.5,
        "mill-farm": 0.5,
    }


def test_what_is_hidden_or_struck_through_is_noted(imported):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = sheet.column_dimensions["C"].hidden = True
        sheet["A4"].font = Font(strike=True)
        sheet.parent.create_sheet("Old").sheet_state = "hidden"

    switch, notes = imported(workbook(hide))
    assert switch.link_names == ("mill", "port", "farm")
    assert 'hidden rows of the sheet "Sheet" are read too: 3.' in notes
    assert 'hidden columns of the sheet "Sheet" are read too: C.' in notes
    assert "struck through are read too: A4." in notes
    assert 'and not "Old"' in notes


def test_entities_are_not_expanded(imported):
    data = repacked(workbook(id), SHEET, b"^", b'<!DOCTYPE x [<!ENTITY e "50">]>')
    with pytest.raises(InputError, match="not an xlsx workbook that can be read"):
        imported(repacked(data, SHEET, b">12<", b">&e;<"))


def test_limits(imported, monkeypatch):
    merged = repacked(workbook(lambda s: s.merge_cells("C2:C4")), SHEET, b"C2:C4", b"C2:XFD999999")
    monkeypatch.setattr("capacity.files.imports.workbook.MAX_CELLS", 1000)
    with pytest.raises(LimitError, match="limit of 1,000 cells"):
        imported(merged)
    monkeypatch.setattr("capacity.files.imports.workbook.MAX_CELLS", 6)
    with pytest.raises(LimitError, match="limit of 6 cells"):
        imported(workbook(id))
    monkeypatch.setattr("capacity.files.imports.workbook.MAX_UNPACKED_MEGABYTES", 1)
    with pytest.raises(LimitError, match="unpacks to over"):
        imported(repacked(workbook(id), SHEET, b"$", b" " * 2**20))
