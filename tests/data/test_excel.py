"""What a spreadsheet's cells and layout can hold."""

import zipfile
from datetime import datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import MAC_EPOCH

import bayes_jmcm as bj


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [("id", "t", "y"), ("a", 0, 1.5), ("a", 1, 2.5), ("b", 0, 3.5), ("b", 1, 4.5)]:
        book.active.append(row)
    return book


@pytest.fixture
def read(book, tmp_path):
    def read(**options):
        book.save(tmp_path / "book.xlsx")
        return bj.read_table(tmp_path / "book.xlsx", **options)

    return read


@pytest.mark.parametrize("is_1904", [False, True])
@pytest.mark.parametrize("display", ["[h]:mm:ss", "h:mm"])
def test_times_past_midnight_are_durations(book, read, display, is_1904):
    hours = [0, 8.5, 24, 1500]
    book.epoch = MAC_EPOCH if is_1904 else book.epoch
    for cell, value in zip(book.active["B"][1:], hours, strict=True):
        cell.value, cell.number_format = value / 24, display
    assert read()["t"].tolist() == [pd.Timedelta(hours=value) for value in hours]


def test_each_class_of_cell(book, read):
    columns = {
        "D": ["day", datetime(2023, 1, 10), datetime(2023, 1, 10, 8, 30), None, "n/a"],
        "E": ["clock", time(8), time(23, 59, 59, 500_000), "-", timedelta(hours=-1.5)],
        "F": ["large", 1e20, 2e20, "#DIV/0!", 3e16],
        "G": ["flag", True, False, True, None],
    }
    for letter, cells in columns.items():
        for row, cell in enumerate(cells, 1):
            book.active[f"{letter}{row}"] = cell
    expected = {
        "day": pd.to_datetime(["2023-01-10 00:00", "2023-01-10 08:30", None, None]),
        "clock": pd.to_timedelta(["08:00:00", "23:59:59.5", None, "-90min"]),
        "large": [1e20, 2e20, None, 3e16],
        "flag": pd.array([True, False, True, None]),
    }
    pd.testing.assert_frame_equal(read().iloc[:, 3:], pd.DataFrame(expected))


def test_an_id_merged_over_its_visits_is_on_each(book, read):
    book.active.merge_cells("A2:A3")
    frame = read()
    assert frame["id"].tolist() == ["a", "a", "b", "b"]
    assert frame.attrs["notes"] == ["Repeated 1 merged cell on each row that it spans."]


def test_a_chart_and_a_stray_cell_elsewhere_block_nothing(book, read):
    book.create_chartsheet("chart").add_chart(BarChart())
    other = book.create_sheet("scratch")
    other["A1"], other["XFD1048576"] = "sum", "note"
    assert read(sheet=0).shape == (4, 3)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("corner", ["XFD6", "D1048576", "ZZ70000"])
def test_a_stray_cell_is_a_footnote(book, read, corner):
    book.active[corner] = "note"
    with pytest.warns(bj.DataWarning, match=f"{book.active[corner].row}, starting 'note'"):
        assert read()["y"].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_scattered_cells_are_refused(book, read):
    for i in range(10, 4000):
        book.active.cell(i, i, 1)
    with pytest.raises(bj.DataError, match=r"not a table: its 4,005 cells are scattered"):
        read()


def test_nul_bytes_leave_names(book, read, tmp_path):
    book.active["A1"] = "id_x0000__x0000_"
    assert list(read()) == ["id", "t", "y"]
    with zipfile.ZipFile(tmp_path / "book.xlsx") as archive:
        assert any(b"id_x0000_" in archive.read(name) for name in archive.namelist())


def rewritten(path, part, old, new):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    assert old in entries[part]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (entries | {part: entries[part].replace(old, new)}).items():
            archive.writestr(name, content)
    return path


def test_a_number_may_be_padded_and_a_bad_sheet_hides_no_other(book, tmp_path):
    book.copy_worksheet(book.active).title = "bad"
    book.save(path := tmp_path / "book.xlsx")
    rewritten(path, "xl/worksheets/sheet1.xml", b"<v>1.5", b"<v> 1.5")
    rewritten(path, "xl/worksheets/sheet2.xml", b"<v>1.5", b"<v>?")
    assert bj.read_table(path, sheet=0)["y"].tolist() == [1.5, 2.5, 3.5, 4.5]
    with pytest.raises(bj.DataError, match="holds the tables 'Sheet', 'bad'"):
        bj.read_table(path)
    with pytest.raises(bj.DataError, match="damaged"):
        bj.read_table(path, sheet="bad")


def test_a_formula_with_no_value_is_pointed_out(book, read):
    book.active["C2"] = "=1+1"
    with pytest.warns(bj.DataWarning, match="1 formula with no saved value"):
        assert read()["y"].isna().sum() == 1


def test_hours_that_come_as_dates_are_pointed_out(book, read):
    for cell, hours in zip(book.active["B"][1:], [24, 48, 24, 72], strict=True):
        cell.value, cell.number_format = hours / 24, "h:mm"
    with pytest.warns(bj.DataWarning, match="durations of 24 hours or more"):
        read()
