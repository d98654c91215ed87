"""Tables of links, in CSV and xlsx."""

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
        'name,length (m),efficiency\nZürich,"50,000.0",0.8\n7,500.0,1',
        "name;length (m);efficiency\nZürich;50.000,0;0,8\n7;500,0;1",
        "name;length;efficiency\nZürich;50\u202f000 metres;0,8\n7;500 m;1",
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
    assert "Lengths with no unit are taken to be in km" in notes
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


@pytest.mark.parametrize(
    "text",
    [
        "name,length,unit\nmill,650,m\nport,4,km",
        "name,length,\nmill,650,metres\nport,4000,metres",
        "Length units,name,length\nm,mill,650\nkm,port,4",
        "name,length,efficiency,UoM\nmill,650,1,m\nport,4,1,km",
        "name,length,unit,loss,unit\nmill,650,m,0,dB\nport,4,km,0,dB",
        "name,length,unit\nmill,650 m,\nport,4,km",
        "name,length (km),Unit\nmill,0.65,km\nport,4,",
        "name,length (km),depth,unit\nmill,0.65,2,m\nport,4,3,m",
        "name,unit,length\nmill,m,650\nport,km,4",
        "name,unit,length (km)\nmill,%,0.65\nport,s,4",
        "Unit,name,length (km)\nPhysics,mill,0.65\nLaw,port,4",
        "All lengths in metres\nname,length\nmill,650\nport,4000",
        "Access links (m)\n\nname,length\nmill,650\nport,4000",
        "Sites within 900 m of the 50 km ring (loss in dB/km)\nname,length\nmill,0.65\nport,4",
    ],
)
def test_a_unit_beside_the_number_or_above_the_table(imported, text):
    assert [link.length for link in imported(text)[0].links] == ["0.65 km", "4 km"]


@pytest.mark.parametrize(("unit", "length"), [("m", "2.5 km"), ("km", "2500 km")])
def test_the_option_gives_the_unit_of_bare_lengths_alone(imported, unit, length):
    switch, _ = imported("name,length\na,2500\nb,7 km", length_unit=unit)
    assert [link.length for link in switch.links] == [length, "7 km"]
    switch, notes = imported("name,km\na,2\nb,7", length_unit=unit)
    assert switch.links[0].length == "2 km"
    assert "Ignored: - --length-unit" in notes


def test_headings_and_an_index_are_not_dropped_silently(imported):
    _, notes = imported("Draft of May\n,name,km\n0,a,1\n1,b,2")
    assert 'Above the header of the table of links: "Draft of May"' in notes
    assert "The first column" in notes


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
        ("name,length,unit\na,5,m\nb,2,", 'line 3: the unit of "2" is empty'),
        ("name,length,unit\na,5,yd\nb,2,yd", 'unknown unit "yd"'),
        ("name,km,unit\na,5,m\nb,2,m", "one unit in its column's title and another"),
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


def test_limits(imported):
    with pytest.raises(LimitError, match="201 users make 20,100 pairs"):
        imported("name,p\n" + "".join(f"u{number},1\n" for number in range(201)))
    with pytest.raises(LimitError, match="limit of 8 MB"):
        imported(b" " * (8 * 2**20 + 1))
