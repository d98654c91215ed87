"""Values by request type, from pandas."""

import numpy as np
import pandas as pd
import pytest

import simulate
from capacity import InputError

COUNTS = np.random.default_rng(0).poisson([0.3, 0.1, 0.01], (2000, 3))


def outcome(switch, **options):
    return simulate.run(switch, seed=0, **options).to_dict()


def test_columns_are_matched_by_name(paper):
    frame = pd.DataFrame(COUNTS, columns=paper.request_names).iloc[:, ::-1]
    expected = outcome(paper, arrivals=COUNTS)
    for table in (frame, frame.astype("Int64"), frame.to_dict("list"), pd.DataFrame(COUNTS)):
        assert outcome(paper, arrivals=table) == expected


def test_rates_and_backlog_are_matched_by_name(paper):
    rates, backlog = [0.3, 0.1, 0.01], [7, 8, 9]
    turned = [pd.Series(each, paper.request_names)[::-1] for each in (rates, backlog)]
    by_name = outcome(paper, rates=turned[0], backlog=turned[1], slots=100)
    assert by_name == outcome(paper, rates=rates, backlog=backlog, slots=100)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["alice-bob", "bob-carl"], 'Did you mean "bob-carol"'),
        (["alice-bob", "bob-carol"], "no column for alice-bob-carol"),
        (["alice-bob", "Alice-Bob"], "is given twice"),
    ],
)
def test_wrong_labels_are_named(paper, labels, message):
    with pytest.raises(InputError, match=message):
        simulate.run(paper, arrivals=pd.DataFrame(COUNTS[:, :2], columns=labels))
