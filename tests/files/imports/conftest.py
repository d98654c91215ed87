import warnings

import openpyxl
import pytest

import capacity


@pytest.fixture
def imported(in_empty_folder):
    """Import text, bytes, a workbook's sheets or a graph. Return the switch and its notes."""

    def saved(name, content):
        if not isinstance(content, str | bytes | dict):
            return content
        path = in_empty_folder / name
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    def imported(content, traffic=None, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            switch = capacity.import_switch(
                saved("input", content), traffic=traffic and saved("traffic", traffic), **options
            )
        (warning,) = (each for each in caught if each.category is UserWarning)
        return switch, " ".join(str(warning.message).split())

    return imported
