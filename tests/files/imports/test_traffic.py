"""Traffic, as a matrix or a list of pairs."""

import pytest

import capacity
from capacity import InputError

LINKS = "name,p\na,1\nb,1\nc,1\n"


def rates(switch):
    return {request.name: request.rate for request in switch.requests}


@pytest.mark.parametrize(
    "traffic",
    [
        ",a,b,c\na,0,0.1,0.2\nb,0.1,0,0\nc,0.2,0,0",
        "Busy hour\n\nfrom/to;C;A;B\nb;0;0,1;-\na;0,2;-;0,1\nc;-;0,2;0",
        ",a,b,c\na,,0.1,0.2\nb,,,0\nc,,,",
        ",a,b,c\na,0,0,0\nb,0.1,0,0\nc,0.2,0,0",
        ",a,b,c\na,0,0.04,0.2\nb,0.06,0,0\nc,0,0,0",
        "rate,a,b,c,Total,Remarks\na,0,.1,.2,.3,x\nb,.1,0,0,.1,\nc,.2,0,0,.2,\nTotal,.3,.1,.2,.6,",
        "a,b,c\n0,0.1,0.2\n0.1,0,0\n0.2,0,0",
        "a,b,c\na,0,0.1,0.2\nb,0.1,0,0\nc,0.2,0,0",
        "0,0.1,0.2\n0.1,0,0\n0.2,0,0",
        "c,b,site,a\n0.2,0.1,a,0\n0,0,b,0.1\n0,0,c,0.2",
        "from,to,rate\na,b,0.1\nc,a,0.2",
        "Demand (%),Remarks,user_a,user_b\n10,busy,a,b\n20,,a,c\n10,,b,a",
        "a,b,0.1\na,c,0.2",
        {
            "Traffic": [
                [None, None, "a", "b", "c"],
                *([None, *r] for r in (["a", 0, 0.1, 0.2], ["b"], ["c"])),
            ]
        },
    ],
)
def test_layouts(imported, traffic):
    assert rates(imported(LINKS, traffic)[0]) == {"a-b": 0.1, "a-c": 0.2}


@pytest.mark.parametrize(
    ("traffic", "rate", "said"),
    [
        (",a,b\na,0,3\nb,3,0", 3, "symmetric, so a pair's two entries are one rate"),
        (",a,b\na,0,3\nb,4,0", 7, "not symmetric: it differs by direction for 1 pair, such as a"),
        (",a,b\na,0.5,3\nb,3,0", 3, "from a user to itself"),
        ("from,to,rate\nb,a,3", 3, "no traffic, for 2 pairs. - No request uses c."),
    ],
)
def test_it_says_how_the_traffic_was_treated(imported, traffic, rate, said):
    switch, notes = imported(LINKS, traffic)
    assert rates(switch) == {"a-b": rate}
    assert said in notes


@pytest.mark.parametrize(
    "traffic",
    [
        "kHz,a,b\na,0,0.12\nb,0.12,0",
        ",a (Hz),b (Hz)\na,0,120\nb,120,0",
        ",a,b\n,1/s,1/s\na,0,120\nb,120,0",
        ",a,b\na,0,120 Hz\nb,0.12 kHz,0",
        "source,target,rate_hz\na,b,120",
        "from,to,Hz\na,b,120",
        "a (Hz),b (Hz)\n0,120\n120,0",
        "Demand in kHz,a,b\na,0,0.12\nb,0.12,0",
        "rate_Hz,a,b\na,0,120\nb,120,0",
        "pairs per second,a,b\na,0,120\nb,120,0",
        "Traffic (Hz)\n,a,b\na,0,120\nb,120,0",
        "With the 10 MHz source\nUnit:,kHz\nfrom,to,rate\na,b,0.12",
        "Traffic in Hz\n0,120,0\n120,0,0\n0,0,0",
        "from,to,rate_MHz\na,b,0.00012",
        "from,to,rate,unit\na,b,0.12,kHz",
        ",a,b,unit\na,0,0.12,kHz\nb,120,0,1/s",
        {"Traffic (kHz)": [[None, "a", "b"], ["a", 0, 0.12], ["b", 0.12, 0]]},
    ],
)
def test_hertz_brings_a_placeholder_slot(imported, traffic):
    switch, notes = imported(LINKS, traffic)
    assert rates(switch) == {"a-b": "120 Hz"}
    assert "1 ms is a placeholder, and the margin depends on it" in notes


def test_names_that_are_numbers(imported):
    switch, _ = imported("name,p\n1,1\n2,1\n007,1", ",1,2,007\n1,0,2,1\n2,2,0,0\n007,1,0,0")
    assert rates(switch) == {"1-2": 2, "1-007": 1}


@pytest.mark.parametrize(
    "traffic",
    [
        "0,2,1\n2,0,3\n1,3,0",
        ",2,1\n2,,3\n1,3,",
        "1,2,3\n0,2,1\n2,0,3\n1,3,0",
        "0,1,2,3\n1,0,2,1\n2,2,0,3\n3,1,3,0",
        "1,2,2\n1,3,1\n2,3,3",
        "1,3,1\n1,2,2\n3,2,3",
    ],
)
def test_rates_that_look_like_the_numbers_of_users(imported, traffic):
    switch, _ = imported("name,p\n1,1\n2,1\n3,1", traffic)
    assert rates(switch) == {"1-2": 2, "1-3": 1, "2-3": 3}


def test_the_traffic_of_other_nodes_is_left_out(imported):
    switch, notes = imported(LINKS, "from,to,rate\na,b,1\na,c,2", users=["c", "a"])
    assert rates(switch) == {"c-a": 2}
    assert "nodes that are not users: b" in notes


def test_one_workbook_may_hold_both_tables(imported):
    book = {
        "Links": [["name", "p", "km"], ["a", 1], ["b", 0.5]],
        "Traffic": [[None, "a", "b"], ["a", 0, 0.1], ["b", 0.1, 0]],
    }
    switch, _ = imported(book, book)
    assert capacity.margin(switch).scale == pytest.approx(5)


def test_a_hundred_users_with_long_names_fit_in_a_switch_file(imported):
    names = [f"{number} {'大学' * 20}" for number in range(100)]
    links = "\n".join(["name,km", *(f"{name},10" for name in names)])
    rows = [",".join([name, *(str(i + j) for j in range(100))]) for i, name in enumerate(names)]
    imported(links, "\n".join([",".join(["", *names]), *rows]), out="switch.toml")
    expected = [i + j for i in range(100) for j in range(i + 1, 100)]
    assert list(capacity.load("switch.toml").rates) == expected


@pytest.mark.parametrize(
    ("traffic", "message"),
    [
        (",a,b,cc\na,0,1,1\nb,1,0,1\nc,1,1,0", 'line 1: "cc" is not a user or node. Choose from'),
        (",a,b,c\na,0,1,1\nb,1,0,1", "must be square, and it has 3 columns and 2 rows"),
        (",a,b\na,0,1\nc,1,0", '"c" has a row and 0 columns'),
        (",a,b\na,0,1\na,1,0", '"a" is also on line 2'),
        (",a,b\na,0,0,1\nb,1,0", "put semicolons between the columns"),
        (",a,b\na,0,-1\nb,1,0", 'line 2: from "a" to "b": the rate must be 0 or more'),
        (",a,b\na,0,n/a\nb,1,0", "must be a finite number"),
        (",a,b\na,0,1 Hz\nb,1,0", "some rates are in Hz and some are not"),
        (",a,b\na,0,0\nb,0,0", "there is no traffic"),
        ("0,1\n1,0", "must be 3 by 3"),
        ("from,to,rate\na,b,1\na,b,2", "listed twice"),
        ("from,to,rate\na,b,", "line 2: the rate is empty"),
        ("from,to,rate (Mbit/s)\na,b,1", "not a unit of rates"),
        (
            "who,whom,kHz\na,b,1",
            'line 1: this names no users, and is not the header "from,to,rate"',
        ),
        (",a,b\nМосква,0,1\nb,1,0".encode("cp1251"), "Windows-1251 was assumed"),
        ("Requests per hour\n,a,b\na,0,1\nb,1,0", '"per hour" is not a unit of rates'),
        ("Hz\nin kHz\n,a,b\na,0,1\nb,1,0", "give each rate in Hz and kHz"),
        ("x,y\nz,w", "no header names the users"),
    ],
)
def test_whatever_is_ambiguous_is_named(imported, traffic, message):
    with pytest.raises(InputError, match=r"^traffic: ") as error:
        imported(LINKS, traffic)
    assert message in str(error.value)
