"""Files whose times are codes, whose columns are not what they seem, or that hold more than one table."""

import datetime

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbridge as jb

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("error::UserWarning")]
X, Y = [0.3, -1.2, 0.8, 0.1, 2.5, -0.4], [5.5, 2.5, 9.5, 1.5, 4.5, 7.5]
DAYS = [f"2024-01-{day:02}" for day in (2, 3, 4, 5, 8, 9)]
FIRST_TABLE = "date,rate\n" + "".join(f"{day},{x}\n" for day, x in zip(DAYS, X, strict=True))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "series.csv"

    def read(text, **options):
        path.write_text(text)
        return jb.read_series(path, **options)

    return read


def lines(header, *columns):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def years(dates):
    return np.array([(date - dates[0]) / datetime.timedelta(365.25) for date in dates])


def quoted(numbers):
    return [f'"{number}"' for number in numbers]


@pytest.mark.parametrize(
    "text",
    [
        lines("x,y", X, Y),
        lines("y,x", Y, X),
        lines("x,y", X, sorted(Y)[::-1]),
        lines("x,lifetime", X, Y),
        lines("monthly_return,x", Y, X),
        lines('"","x","y"', quoted(range(1, 7)), X, Y),
        lines('"","y","x"', quoted(range(1, 7)), Y, X),
        lines('"","x"', quoted([3, 1, 6, 2, 5, 4]), X),
        lines('"","x"', quoted(range(6, 0, -1)), X),
        lines('"x","y"', quoted(range(1, 7)), X, Y).replace(",", " "),
        lines("n,x", range(6, 0, -1), X[::-1]),
    ],
)
def test_another_column_of_values_is_not_taken_for_the_time(read, text):
    times, values = read(text, value_column="x", step=0.1)
    assert values.tolist() == X and times == pytest.approx(np.arange(6) / 10)


def test_an_unnamed_time_needs_evidence(read):
    with pytest.raises(ValueError, match="No column of times"):
        read(lines("x,y", X, Y), value_column="x")
    falling = lines("y,x", sorted(Y)[::-1], X)
    with pytest.raises(ValueError, match="time_column=False"):
        read(falling, value_column="x", step=1)
    assert read(falling, value_column="x", step=1, time_column=False)[1].tolist() == X
    assert read(lines('"","s","x"', quoted(range(1, 7)), sorted(Y), X))[0].tolist() == sorted(Y)


MONTHS = [
    "%Y%m",
    "%Y%m.0",
    "%YM%m",
    "%Ym%-m",
    "%Y-M%m",
    "%Y:%m",
    "%Y.%m",
    "%Y-%m",
    "%Y/%-m",
    "%m/%Y",
    "%Y %b",
    "%b-%y",
    "%Y%b",
]
QUARTERS = ["%Y{q}", "%YQ{q}", "%Y-Q{q}", "%Y q{q}", "%Y.{q}", "Q{q} %Y", "{q}Q%y"]
WEEKS = ["%G%V", "%GW%V", "%G-W%V", "%Gw%-V", "%G-W%V-1", "%G-%V"]
DAILY = ["%Y%j", "%y%m%d", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M"]
IN_COLUMNS = [
    ("year,month", "%Y,%-m", "MS"),
    ("Month,Year", "%B,%Y", "MS"),
    ("Year,Period", "%Y,M%m", "MS"),
    ("year,quarter", "%Y,Q{q}", "QS"),
    ("year,week", "%G,%V", "W-MON"),
    ("year,month,day", "%Y,%-m,%-d", "D"),
    ("YEAR,DOY", "%Y,%j", "D"),
    ("year,month,day,hour", "%Y,%m,%d,%H", "7h"),
    ("Date,Time", "%Y-%m-%d,%H:%M", "7h"),
]
CODED = [
    *(
        ("t", spelling, frequency)
        for spellings, frequency in [(MONTHS, "MS"), (QUARTERS, "QS"), (WEEKS, "W-MON"), (DAILY, "D")]
        for spelling in spellings
    ),
    *IN_COLUMNS,
]


@pytest.mark.parametrize(("header", "spelling", "frequency"), CODED)
@given(year=st.integers(1988, 1999), count=st.integers(40, 90), order=st.sampled_from([1, -1]))
def test_coded_periods_follow_the_calendar(read, header, spelling, frequency, year, count, order):
    dates = pd.date_range(f"{year}-12-01", periods=count, freq=frequency)
    cells = [date.strftime(spelling.format(q=date.quarter)) for date in dates]
    times, values = read(lines(f"{header},x", cells[::order], np.arange(count)[::order] + 0.5))
    np.testing.assert_allclose(times, years(dates), atol=1e-12)
    assert values.tolist() == list(np.arange(count) + 0.5)


@pytest.mark.parametrize(
    "times",
    [
        1999 + np.arange(30) / 10,
        1999 + np.arange(30) / 4,
        np.round(1999 + (np.arange(30) + 0.5) / 12, 2),
        np.arange(199_890, 200_020),
        np.arange(1990, 2020),
        1_700_000_000 + 3600 * np.arange(50),
        20_000 + np.arange(30),
    ],
)
def test_plain_numbers_are_not_taken_for_codes(read, times):
    np.testing.assert_allclose(read(lines("t,x", times, np.sin(times)))[0], times)


def test_ambiguous_codes_are_asked_about(read):
    text = lines("t,x", [199902, 199903, 199904, 200001, 200002, 200003], X)
    with pytest.raises(ValueError, match="months or quarters.*time_code"):
        read(text)
    assert np.diff(read(text, time_code="quarter")[0]) == pytest.approx(0.25, abs=0.004)
    assert read(text, time_code="month")[0][3] == pytest.approx(11 / 12, abs=0.004)
    assert read(text, time_code="number")[0][3] == 200001
    assert np.diff(read(text.replace("t,", "quarter,"))[0]) == pytest.approx(0.25, abs=0.004)
    months = lines("t,x", [199910, 199911, 199912, 200001, 200002, 200003], X)
    assert read(months, first=199912, last="200002")[1].tolist() == X[2:5]
    with pytest.raises(ValueError, match="line 5: '199913'"):
        read(months.replace("200001", "199913"))
    with pytest.raises(ValueError, match="time_code"):
        read(lines("t,x", range(200001, 200007), X))


def test_rarer_codes(read):
    october = lines("Date,x", [1871.08, 1871.09, 1871.1, 1871.11, 1871.12, 1872.01], X)
    assert np.diff(read(october)[0]) * 365.25 == pytest.approx([31, 30, 31, 30, 31])
    financial = lines("year,x", [f"{year}-{year % 100 + 1:02}" for year in range(2001, 2007)], X)
    assert np.diff(read(financial)[0]) == pytest.approx(1, abs=0.003)
    epidemic = lines("year,week,x", [2014] * 3 + [2015] * 3, [51, 52, 53, 1, 2, 3], X)
    assert np.diff(read(epidemic)[0]) == pytest.approx(7 / 365.25)
    unnamed = lines("", [1999] * 3 + [2000] * 3, [10, 11, 12, 1, 2, 3], X)
    assert np.diff(read(unnamed, time_column=[0, 1])[0]) * 365.25 == pytest.approx([31, 30, 31, 31, 29])


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("Price,Close,High\nTicker,ABC,ABC\nDate,,", "Close"),
        ("Price,Close,High\nTicker,7203.T,7203.T\nDate,,", "close"),
        ("Ticker,ABC,ABC\nPrice,Close,High\nDate,,", "Close"),
        ("Price,Close,Close\nTicker,ABC,XYZ\nDate,,", "ABC"),
        ("Price,Close,Close\nTicker,ABC,XYZ\nDate,,", "Close ABC"),
        ("time,level,flow\nUTC,m,l/s", "level"),
        ("Station 12\n\ntime,level,flow\n,m,m", "level"),
    ],
)
def test_several_header_rows(read, header, name):
    assert read(lines(header, DAYS, X, Y), value_column=name)[1].tolist() == X


@pytest.mark.parametrize(
    "below",
    [
        "\nTable 2: yearly means\nyear,mean,count\n2023,1.5,12\n2024,2.5,12\n",
        "\ndate,volume\n2024-02-01,100\n2024-02-02,200\n",
        "date,volume\n2024-01-02,100\n2024-01-03,200\n",
        "\ndate,rate\n2024-01-02,100\n2024-01-03,200\n",
        "\ndate,volume\n" + "".join(f"2024-02-{day:02},{day}\n" for day in range(1, 29)),
    ],
)
def test_a_second_table_is_announced_and_can_be_chosen(read, below):
    with pytest.warns(UserWarning, match="ignored a second one from line [89]"):
        assert read(FIRST_TABLE + below)[1].tolist() == X
    assert read(FIRST_TABLE + below, table=0)[1].tolist() == X
    assert read(FIRST_TABLE + below, table=1, value_column=1)[1][0] in (1.5, 100, 1)


@pytest.mark.parametrize(
    "text",
    [
        FIRST_TABLE + "\nNotes:\n1) Provisional\n2) Revised in 2024, see page 3\n",
        FIRST_TABLE + "\n1,Provisional figures\n2,Break in series\n",
        FIRST_TABLE + "2024 data are provisional\n",
        FIRST_TABLE + '\n"Source: Bank, 2024"\n(c) 2024\n',
        "latitude,longitude\n52.5,13.4\n\n" + FIRST_TABLE,
        "Latitude,52.5\nLongitude,13.4\n\n" + FIRST_TABLE,
        FIRST_TABLE.replace("2024-01-05", "\ndate,rate\n2024-01-05"),
    ],
)
def test_notes_around_a_table(read, text):
    assert read(text)[1].tolist() == X


@pytest.mark.parametrize("by_date", [False, True])
def test_a_long_format_panel(read, by_date):
    rows = [(name, day, x) for name, own in [("b", X), ("a", Y)] for day, x in zip(DAYS, own, strict=True)][:-1]
    text = lines("id,date,x", *zip(*(sorted(rows, key=lambda row: row[1]) if by_date else rows), strict=True))
    times, values = read(text, series_column="id")
    assert [own.tolist() for own in values] == [X, Y[:-1]]
    assert times[1] * 365.25 == pytest.approx([0, 1, 2, 3, 6])
    assert read(text.replace("b,", "7,").replace("\na,", "\n3,"), series_column=0, step=2)[0][1].tolist() == [
        0,
        2,
        4,
        6,
        8,
    ]
    assert [own.tolist() for own in read(text.replace("b,", "3M,"), series_column="id")[1]] == [X, Y[:-1]]
    with pytest.raises(ValueError, match="series_column"):
        read(text)
    assert read(text + "c,2024-01-02,1\n", series_column="id")[1][2].tolist() == [1]
    with pytest.warns(UserWarning, match="left out 1 series.*'c'"):
        assert len(read(text + "c,2024-01-02,.\n", series_column="id", keep_missing=True)[1]) == 2


def test_a_doubt_about_the_column_of_times_is_a_question(read):
    options = {"value_column": "X", "series_column": "TRACK_ID"}
    header, tracks = "ID,TRACK_ID,X,POSITION_T,FRAME", [7] * 4
    rising = lines(header, [11, 15, 16, 30], tracks, X[:4], [0, 0.5, 1, 1.5], range(4))
    with pytest.raises(ValueError, match="ID, POSITION_T, FRAME.*time_column="):
        read(rising, **options)
    assert read(rising, time_column="POSITION_T", **options)[0][0].tolist() == [0, 0.5, 1, 1.5]
    assert read(rising, step=2, **options)[1][0].tolist() == X[:4]
    for text in (
        lines(header, range(4), tracks, X[:4], [1, 0, 1.5, 0.5], [2, 0, 3, 1]),
        lines("TRACK_ID,X,FRAME", tracks, X[:4], [2, 0, 3, 1]),
    ):
        with pytest.raises(ValueError, match="FRAME.*time_column=False"):
            read(text, step=2, **options)
        with pytest.warns(UserWarning, match="sorted"):
            assert read(text, step=2, time_column="FRAME", **options)[1][0].tolist() == [X[1], X[3], X[0], X[2]]


@pytest.mark.parametrize("header", ["n,x,total", "age,x,weight", "s,x,counter"])
def test_another_rising_column_is_no_doubt(read, header):
    assert read(lines(header, range(6), X, np.cumsum(Y)), value_column="x")[0].tolist() == list(range(6))


@pytest.mark.parametrize("rows", ["1,0,300,.\n1,0,.,0.2\n", "1,0,.,0.2\n1,0,300,.\n"])
def test_a_row_without_a_value_may_share_its_time(read, rows):
    text, options = f"ID,TIME,AMT,DV\n{rows}1,1,.,5\n1,2,.,.\n", {"value_column": "DV", "series_column": "ID"}
    with pytest.warns(UserWarning, match="skipped 2 rows"):
        np.testing.assert_array_equal(read(text, **options), [[[0, 1]], [[0.2, 5]]])
    np.testing.assert_array_equal(read(text, keep_missing=True, **options), [[[0, 1, 2]], [[0.2, 5, np.nan]]])
    with pytest.raises(ValueError, match="same time"):
        read(text.replace("300,.", "300,1"), **options)


def test_workbooks(tmp_path):
    path, book = tmp_path / "rates.xlsx", openpyxl.Workbook()
    book.active.append(["These rates come from a bank."])
    sheet = book.create_sheet("Rates")
    dates = [datetime.datetime.fromisoformat(day) for day in DAYS]
    for row in [
        ["Daily rates"],
        [],
        ["Date", "Rate"],
        *zip(dates, [1.234, *X[1:]], strict=True),
        [],
        ["1) Provisional"],
    ]:
        sheet.append([None, *row])
    book.save(path)
    times, values = jb.read_series(path)
    assert values.tolist() == [1.234, *X[1:]] and times == pytest.approx(years(dates))

    book.copy_worksheet(sheet)["C6"] = "#DIV/0!"
    book.save(path)
    assert jb.read_series(path, sheet="Rates")[1].tolist() == values.tolist()
    for options, message in [({}, "several sheets"), ({"sheet": 2}, "line 6: '#DIV/0!'"), ({"sheet": "Rate"}, "mean")]:
        with pytest.raises(ValueError, match=message):
            jb.read_series(path, **options)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged Excel"):
        jb.read_series(path)


@pytest.mark.parametrize("spelling", ["{0.year}-{0.month:02}-13", "13/{0.month}/{0.year}", "13 {0:%b} {0.year}"])
@pytest.mark.parametrize("first", [1659, 1700])
def test_dates_that_span_centuries(read, spelling, first):
    dates = [datetime.date(year, 3, 13) for year in (first, 1750, 1800, 1900, 2000, 2024)]
    text = lines("date,x", map(spelling.format, dates), X)
    np.testing.assert_allclose(read(text)[0], years(dates))
    assert read(text, first=str(first), last="1800")[1].tolist() == X[:3]


@pytest.mark.parametrize(
    "convert",
    [list, lambda dates: np.array(dates, "datetime64[D]"), lambda dates: pd.PeriodIndex(map(str, dates), freq="D")],
)
@pytest.mark.parametrize("first", [1659, 1700])
def test_such_dates_as_arguments(convert, first):
    dates = [datetime.date(year, 3, 13) for year in (first, 1750, 1800, 1900, 2000, 2024)]
    one, other = (
        jb.log_likelihood(jax.random.key(0), jb.models.Brownian(), times, X) for times in (convert(dates), years(dates))
    )
    assert one == pytest.approx(other)
