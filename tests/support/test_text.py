from capacity.support.text import columns


def test_columns_line_up_under_wide_characters_and_separate_accents():
    table = columns(["type", "東京-大阪"], [["京都", 1], ["Zu\u0308rich", 0.25]])
    assert table.splitlines() == [
        "type    東京-大阪",
        "京都            1",
        "Zu\u0308rich       0.25",
    ]
