import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbridge as jb

pytestmark = pytest.mark.oldest
DATES = pd.to_datetime(["1999-12-13", "2000-01-02", "2000-02-20", "2000-03-01"])
VALUES = [5.25, -0.5, 1234.5, 6.0]
YEARS = np.array((DATES - DATES[0]).days) / 365.25


def table(date="%Y-%m-%d", separator=",", number=str, header=("DATE", "Zinssätze"), order=1, end="\n"):
    rows = [(day.strftime(date), number(value)) for day, value in zip(DATES, VALUES, strict=True)][::order]
    return end.join(separator.join(row) for row in ([header] if header else []) + rows) + end


def read(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "series.csv"
    path.write_bytes(text.encode(encoding))
    return jb.read_series(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(header=None, end="\r"),
        table("%d.%m.%Y", ";", lambda x: f"{x:,}".translate(str.maketrans(",.", ".,")), end="\r\n"),
        table("%m/%d/%Y", number=lambda x: f'"{x:,}"'),
        table("%d/%m/%y", "\t"),
        table("%d-%b-%Y", "|", order=-1),
        table('"%B %d, %Y"'),
        table("%Y%m%d", "  "),
        table("%Y-%m-%d 00:00:00", number=lambda x: f" {x}%,"),
        "Rates, 1999 to 2000\n# from a bank\n\n" + table() + ",\nSource: table 3\n",
        "date,x\n36507,5.25\n36527,-0.5\n36576,1234.5\n36586,6\n",
        "sep=;\n" + table(separator=";"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    times, values = read(tmp_path, text, encoding)
    np.testing.assert_allclose(times, YEARS)
    assert values.tolist() == VALUES


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=20), st.sampled_from([",", ";", "\t"]))
def test_numbers_survive(tmp_path_factory, values, separator):
    text = "".join(f"{index / 8 + 0.0625}{separator}{value!r}\n" for index, value in enumerate(values))
    assert read(tmp_path_factory.mktemp("series"), text)[1].tolist() == values


def test_missing_values_are_counted(tmp_path):
    with pytest.warns(UserWarning, match="skipped 2 rows.*line 2"):
        times, values = read(tmp_path, table().replace("5.25", ".").replace("6.0", ""))
    assert values.tolist() == VALUES[1:3] and times[0] == 0


def test_options(tmp_path):
    times, values = read(tmp_path, table(), first="2000", last="2000-02", scale=0.01, step=0.25)
    assert times.tolist() == [0, 0.25] and values == pytest.approx([-0.005, 12.345])
    two = "date,a,b\n01/02/2000,1,3\n01/03/2000,2,4\n"
    times, values = read(tmp_path, two, value_column="b", day_first=False)
    assert values.tolist() == [3, 4] and times[1] == pytest.approx(1 / 365.25)


def test_timestamps_seconds_apart(tmp_path):
    times, _ = read(tmp_path, "time,x\n2024-05-01T12:00:00Z,1\n2024-05-01T14:00:01+02:00,2\n2024-05-01T12:00:03Z,3\n")
    np.testing.assert_allclose(times * 365.25 * 86400, [0, 1, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,x\n01/02/2000,1\n01/03/2000,2\n", "day_first"),
        ("date,a,b\n2000-01-01,1,3\n2000-01-02,2,4\n", "value_column"),
        ("date;x\n2000-01-01;1,234\n2000-01-02;2,345\n", "decimal"),
        (table().replace("-0.5", "oops"), "line 3: 'oops'"),
        (table().replace("6.0", "6.o"), "line 5"),
        (table().replace("5.25", "five"), "line 2"),
        (table().replace("2000-02-20", "2000-02-31"), "line 4"),
        (table().replace("2000-02-20", "2000-01-02"), "lines 3 and 4"),
        (table().replace("1234.5", "1,234.5"), "line 4 has more cells"),
        ("t,x\n#REF!,1.5\n1,2.5\n2,3.5\n", "line 2"),
        ("t,x\n0,1.5\n1,2.5\n,3.5\n", "line 4"),
        ("1\n2\n3\n", "step"),
        ("", "no data"),
        ("PK\x03\x04", "Excel"),
    ],
)
def test_what_is_ambiguous_or_broken_gets_a_message(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
