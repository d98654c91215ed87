from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from capacity.support.text import columns, ends


def test_columns_line_up_under_wide_characters_and_separate_accents():
    table = columns(["type", "東京-大阪"], [["京都", 1], ["Zu\u0308rich", 0.25]])
    assert table.splitlines() == [
        "type    東京-大阪",
        "京都            1",
        "Zu\u0308rich       0.25",
    ]


@given(st.floats(1e-30, 1e30), st.floats(1, 100), st.booleans())
def test_written_bounds_still_hold_and_stay_near(lower, ratio, percent):
    upper = lower * ratio
    written = [
        Decimal(end.replace(",", "").rstrip("%")) for end in ends(lower, upper, percent=percent)
    ]
    low, high = (float(end / 100 if percent else end) for end in written)
    assert 0.99 * lower <= low <= lower <= upper <= high <= 1.01 * upper
