import pytest
from command_line import run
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
        "label,Zürich,bank\nunit,kHz,per slot\nnoon,0.1,0.25\nnight,0.5,0\n",
        "label,Zürich,bank\n,-,-\nnoon,0.1,0.25\nnight,0.5,0\n",
        "Zürich;bank\n[1/s];(%)\n100;25\n500;0%\n",
        "Zürich [Hz],bank (per slot)\nHz,-\n100,0.25\n500,0\n",
    ],
)
def test_tables_as_people_save_them(read, text, encoding):
    first, second = read(text, encoding).results
    assert [*first.rates, *second.rates] == near([0.1, 0.25, 0.5, 0], 1e-15)


@pytest.mark.parametrize(
    "text", ["Zürich,bank\n０．１,２５％\n", "Zürich，ｂａｎｋ\n１００Ｈｚ，０．２５\n"]
)
def test_full_width_digits(read, text):
    assert read(text).results[0].rates == near([0.1, 0.25], 1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "Hour,Zürich,bank,Remarks\nnoon,0.1,0.25,busy\nnight,0.5,0,\n",
        "Remarks,Zürich,bank,label\n2024,0.1,0.25,noon\n,0.5,0,night\n",
        "Remarks,Hour,Zürich,bank\nbusy,noon,0.1,0.25\n,night,0.5,0\n",
    ],
)
def test_a_second_column_of_text_is_ignored_with_a_note(read, text):
    with pytest.warns(UserWarning, match='"Remarks", is not a request type, and was ignored'):
        checks = read(text)
    assert checks.labels == ("noon", "night")
    assert checks.results[0].rates == near([0.1, 0.25], 1e-15)


@pytest.mark.parametrize("total", ["Total,0.8,0.5", "SUM:,800 Hz,0.501", "合計,0.8,0.5"])
def test_a_row_of_sums_is_left_out_with_a_note(read, total):
    with pytest.warns(UserWarning, match="line 4, .* holds the sums of the other rows"):
        checks = read(f"label,Zürich,bank\nnoon,0.3,0.5\nnight,0.5,0\n{total}\n")
    assert (checks.labels, checks.feasible) == (("noon", "night"), True)


def test_a_row_is_a_load_unless_it_is_both_called_a_total_and_is_one(read):
    start = "label,Zürich,bank\nnoon,0.3,0.5\nnight,0.5,0\n"
    assert read(f"{start}both,0.8,0.5\n").feasible is False
    with pytest.warns(UserWarning, match="so it is checked as a load"):
        assert read(f"{start}Total,0.9,0.5\n").feasible is False


def test_the_command_gives_the_notes_beside_its_json(in_empty_folder):
    capacity.save(SWITCH, "switch.toml")
    table = "label,Zürich,bank,Remarks\nnoon,0.3,0.5,busy\nTotal,0.3,0.5,\n"
    ran = run("capacity check switch.toml --table - --json", stdin=table.encode())
    assert ran.json["labels"] == ["noon"]
    assert 'Warning: standard input: column 4, "Remarks"' in ran.err
    assert 'Warning: standard input: line 3, "Total"' in ran.err


def test_a_hyphen_may_be_written_in_other_ways(tmp_path, paper):
    (path := tmp_path / "rates.csv").write_text(
        "bob_carol,Alice Bob,alice–bob–carol\n2,1,3", "utf-8"
    )
    assert list(capacity.check_table(paper, path).results[0].rates) == [1, 2, 3]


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
        ("label,Zürich,bank,lab\na,0,0,n/a\nb,0,0,1\n", '"lab", is not a request type'),
        ("label,Zürich,bank,Remarks\na,0.1,0,25\n", '"0,25" could be one number or two'),
        ("Zürich (Hz),bank\nkHz,Hz\n1,1\n", "line 2: column 1 has one unit in its title"),
        ("Zürich,bank\nHz,km\n1,1\n", "line 2: "),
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
