"""Tables of links, in CSV and xlsx."""

import io
import re
import zipfile

import openpyxl
import pytest
from tolerance import near

from capacity import InputError, LimitError

ROWS = [["name", "length (km)", "efficiency (%)"], ["Zürich", 50, 80], [7, 0.5, 100]]
P = [0.08, 10**-0.01]


@pytest.mark.parametrize(
    "content",
    [
        "name,length (km),efficiency\nZürich,50,0.8\n7,0.5,1",
        "name,length,efficiency\nZürich,50 km,80%\n7,500m,100%".encode("cp1252"),
        "Links, 2026\r\n\r\nUser;Distance [m];Efficiency\r\nZürich;50000;0,8\r\n7;500;1".encode(
            "utf-16"
        ),
        "efficiency\tsite\tfibre_length_km\n0.8\tZürich\t５０\n1\t7\t０．５",
        "name,length,efficiency\n,metres,%\nZürich,5e4,80\n7,500,100",
        ",name,Length in km,efficiency\n0,Zürich,50,0.8\n1,7,0.5,1",
        "name,p,length/km\nZürich,0.08,\n7,,0.5",
        {"Links": ROWS},
        {"Cover": [["Our network"]], "Links": [[], ["Draft"], *([None, *row] for row in ROWS)]},
    ],
)
def test_tables_as_people_save_them(imported, content):
    switch, _ = imported(content)
    assert switch.link_names == ("Zürich", "7")
    assert switch.p == near(P)
    assert switch.links[1].length == "0.5 km"


def test_what_is_assumed_and_ignored_is_said(imported):
    switch, notes = imported(
        "name,length,loss,Remarks,year\na,50,3,new,2020\nb,20,,,2021\nTotal,70,3,,"
    )
    assert switch.p == near([10**-1.3, 10**-0.4])
    assert "no unit for length. It is taken to be km" in notes
    assert "The empty loss on line 3 takes its default" in notes
    assert "on top of the fibre's" in notes
    assert 'The columns "Remarks" and "year"' in notes
    assert "Line 4 of the table of links, which holds totals" in notes


def test_a_place_called_somme_is_kept(imported):
    assert imported("name,km\nLille,5\nSomme,9")[0].link_names == ("Lille", "Somme")


def test_every_key_of_a_link_is_a_column(imported):
    switch, notes = imported(
        'name,p,channels,lifetime (ms),buffer,pairs\na,0.5,2,5,unlimited,\nb,,,,,"0.25, 0.75"'
    )
    one, other = switch.links
    assert (one.channels, one.lifetime, one.buffer) == (2, "5 ms", "unlimited")
    assert other.pairs == (0.25, 0.75)
    assert f"{switch.slot} is a placeholder" in notes


def test_users_choose_rows(imported):
    assert imported("name,p\na,1\nb,1\nc,1", users=["C", "a"])[0].link_names == ("c", "a")


def workbook(change):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    change(book.active)
    book.save(data := io.BytesIO())
    return data.getvalue()


def repacked(data, change):
    with zipfile.ZipFile(io.BytesIO(data)) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    parts["xl/worksheets/sheet1.xml"] = change(parts["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name, part in parts.items():
            new.writestr(name, part)
    return packed.getvalue()


def test_a_cell_shown_as_a_percentage(imported):
    def show(sheet):
        sheet["C2"], sheet["C2"].number_format = 0.8, "0%"

    assert imported(workbook(show))[0].p == near(P)


def test_a_formula_is_its_saved_result_or_an_error(imported):
    data = workbook(lambda sheet: sheet.cell(2, 2, "=25*2"))
    with pytest.raises(InputError, match=r"cell B2 .* formula with no saved result"):
        imported(data)
    worked = repacked(data, lambda xml: re.sub(rb"</f><v ?/?>(</v>)?", b"</f><v>50</v>", xml))
    assert imported(worked)[0].p == near(P)


def test_a_workbooks_entities_are_not_expanded(imported):
    def declare(xml):
        return b'<!DOCTYPE x [<!ENTITY e "50">]>' + xml.replace(b">50<", b">&e;<")

    with pytest.raises(InputError, match="not an xlsx workbook that can be read"):
        imported(repacked(workbook(id), declare))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,km\na,1\na,2", 'line 3: "a" is also on line 2'),
        ("name,km,efficiency\na,1,1\nb,,0.5", 'line 3: the length of "b" is empty'),
        ("name,km\n,1\nb,2", "line 2: the name must be some text"),
        ("name,km\na,n/a\nb,2", 'not "n/a".'),
        ("name,km\na,-1\nb,2", "must be 0 or more"),
        ("name,km\na,1,5\nb,2", "put semicolons between the columns"),
        ("name,km,Remarks\na,1,5\nb,2,x\nc,2,y", '"1,5" could be one number or two'),
        ("name;km\na;1,5\nb;1.250", "could mark thousands or decimals"),
        ("name,length\na,500\nb,20000", "could be in metres or kilometres"),
        ("name,length (mi)\na,5\nb,2", 'unknown unit "mi"'),
        ("name,km,efficency\na,1,0.5\nb,2,1", 'Did you mean "efficiency"?'),
        ("name,km,distance\na,1,1\nb,2,2", "each give the length"),
        ("name,p\na,70\nb,1", 'write "70%"'),
        ("km,p\n1,1", "no column holds the users' names"),
        ("name,km\n", "no rows"),
        ("name,colour\na,red", "A table needs a header"),
        ("PK\x03\x04", "not an xlsx workbook"),
    ],
)
def test_whatever_is_ambiguous_is_named(imported, text, message):
    with pytest.raises(InputError, match=r"^input: ") as error:
        imported(text)
    assert message in str(error.value)


def test_limits(imported, monkeypatch):
    with pytest.raises(LimitError, match="201 users make 20,100 pairs"):
        imported("name,p\n" + "".join(f"u{number},1\n" for number in range(201)))
    with pytest.raises(LimitError, match="limit of 8 MB"):
        imported(b" " * (8 * 2**20 + 1))
    monkeypatch.setattr("capacity.files.imports.workbook.MAX_CELLS", 8)
    with pytest.raises(LimitError, match="limit of 8 cells"):
        imported({"Links": ROWS})
    monkeypatch.setattr("capacity.files.imports.workbook.MAX_UNPACKED_MEGABYTES", 1)
    with pytest.raises(LimitError, match="unpacks to over"):
        imported(repacked(workbook(id), lambda xml: xml + b" " * 2**20))
