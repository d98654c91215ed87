import pytest
from tolerance import near

import capacity
from capacity import InputError, LimitError, Link, Request, Switch

SWITCH = Switch(
    [Link("a", 0.9)], [Request(["a"], name="Zürich"), Request(["a"], name="bank")], slot="1 ms"
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "rates.csv").write_bytes(text.encode(encoding))
        return capacity.check_table(SWITCH, path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "Zürich,bank\n0.1,0.25\n0.5,0",
        "Zürich;bank\r\n0,1;0,25\r\n0,5;0\r\n",
        "Zürich\tbank\r0.1\t0.25\r0.5\t0\r",
        'Zürich,bank\n"0,1","0,25"\n"0.5","0"\n',
        "Loads for Zürich, draft\n\n ZÜRICH , Bank \n\n0.1, 0.25\n,\n0.5, 0\n\n",
        "bank,Zürich,\n0.25,0.1,\n0,0.5,\n",
        "Zürich,Hour,bank\n10%,noon,0.25\n5e-1,night,0\n",
        ",Zürich,bank\n0,0.1,0.25\n1,0.5,0\n",
        "Zürich (Hz),bank\n100,250 Hz\n0.5 kHz,0\n",
    ],
)
def test_tables_as_people_save_them(read, text, encoding):
    first, second = read(text, encoding).results
    assert [*first.rates, *second.rates] == near([0.1, 0.25, 0.5, 0], 1e-15)


def test_rows_are_labelled_or_numbered(read):
    assert read("label,Zürich,bank\nnoon,0,0\n,0,0\n").labels == ("noon", "2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Zürich,bank\n0.1,0.1\n0.1,\n", 'line 3: the cell for "bank" is empty'),
        ("Zürich\n0.1\n", "line 1: there is no column for bank"),
        ("Zürich,bank,Bank\n0,0,0\n", 'columns 2 and 3 are both "bank"'),
        ("Zürich,bnak\n0,0\n", '"bnak", is not a request type. Did you mean "bank"?'),
        ("Zürich,bank,lab\n0,0,0.1\n", 'column 3, "lab", is not a request type'),
        ("Zürich,bank\n0,1,0,25\n", "put semicolons between the columns"),
        ("Zürich;bank\n0,1;1.250\n", "could mark thousands or decimals"),
        ("Zürich,bank\n0.1,n/a\n", 'line 2: rates: "bank": rate must be a finite number'),
        ("0.1,0.25\n", "no header names the request types"),
        ("Zürich,bank\n", "no rows"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_whatever_is_ambiguous_is_named_with_its_place(read, text, message):
    with pytest.raises(InputError, match=r"rates\.csv: ") as error:
        read(text)
    assert message in str(error.value)


def test_too_many_rows(read):
    with pytest.raises(LimitError, match="100,001 rows; the limit is 100,000"):
        read("Zürich,bank\n" + "0,0\n" * 100_001)
