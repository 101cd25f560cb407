import zipfile

import numpy as np
import pandas as pd
import pytest

import bayeswave as bw


def clean(rows=30, freq="D"):
    index = pd.date_range("2021-01-01", periods=rows, freq=freq, unit="us", name="time")
    values = np.round(np.random.default_rng(0).normal(1000, 400, rows), 2)
    values[3] = np.nan
    return pd.DataFrame({"Höhe": values, "state": np.resize(["on", "off"], rows)}, index)


def text(table, sep=",", date="%Y-%m-%d", number="{}".format, gap=""):
    rows = [
        (t.strftime(date), gap if np.isnan(v) else number(v), s) for t, v, s in table.itertuples()
    ]
    return "".join(sep.join(row) + "\n" for row in [("date", *table), *rows])


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def below_header(content, line):
    return content.replace("\n", f"\n{line}\n", 1)


FORMS = {
    "plain": lambda t: text(t).encode(),
    "byte-order mark": lambda t: text(t).replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda t: text(t, "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda t: text(t, "\t").encode("utf-16-le"),
    "German Excel": lambda t: text(t, ";", "%d.%m.%Y", german, ".").encode("cp1252"),
    "quoted thousands": lambda t: text(t, number='"{:,.2f}"'.format, gap="#N/A").encode(),
    "spaces": lambda t: text(t, "   ", gap="NA").encode(),
    "day first": lambda t: text(t, date="%d/%m/%y").encode(),
    "month first": lambda t: text(t, date="%m/%d/%Y 12:00 AM").encode(),
    "month names": lambda t: text(t, date='"%B %d, %Y"').encode(),
    "compact dates": lambda t: text(t, date="%Y%m%d").encode(),
    "preamble": lambda t: (
        "Report, 2021\nSite,7,north\n\n" + below_header(text(t), ",m,")
    ).encode(),
    "footnotes": lambda t: (below_header(text(t), "") + ",,\nTotal,5,\n1) Source: us\n").encode(),
    "trailing separators": lambda t: (
        text(t).replace("\n", ",\n").replace(",Höhe", ", Höhe ").encode()
    ),
    "newest first": lambda t: text(t[::-1]).encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return bw.read_series(tmp_path / "data.csv", **options)


def same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_freq=False, check_dtype=False)


@pytest.mark.parametrize("rows", [30, 700])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(tmp_path, form, rows):
    same(read(tmp_path, FORMS[form](clean(rows))), clean(rows))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("1995M01", "1995M02", "1995-02"),
        ("1995Q1", "1995 Q2", "1995-04"),
        ("1995", "1996", "1996"),
        ("ene-95", "feb-95", "1995-02"),
        ("44197", "44198.5", "2021-01-02 12:00"),
        ("2021-03-28T01:00+01:00", "2021-03-28T03:00+02:00", "2021-03-28 01:00Z"),
        ("2021-01-01 23:00", "2021-01-01 24:00", "2021-01-02"),
    ],
)
def test_kinds_of_date(tmp_path, first, second, expected):
    assert read(tmp_path, f"Date,v\n{first},1\n{second},2\n").index[1] == pd.Timestamp(expected)


def test_date_and_time_in_two_columns_across_a_clock_change(tmp_path):
    index = pd.date_range("2021-10-31", periods=6, freq="h", tz="Europe/Madrid", unit="us")
    content = "DATE;TIME;v\n" + "".join(f"{t:%d/%m/%Y;%H:%M};1\n" for t in index)
    assert read(tmp_path, content, timezone="Europe/Madrid").index.equals(index)


def test_the_calendar_settles_the_order_of_day_and_month(tmp_path):
    same(read(tmp_path, text(clean(24, "MS"), date="%d/%m/%Y")), clean(24, "MS"))
    ambiguous = text(clean(12), date="%d/%m/%Y")
    with pytest.raises(bw.InputError, match="Line 3.*dayfirst"):
        read(tmp_path, ambiguous)
    same(read(tmp_path, ambiguous, dayfirst=True), clean(12))


def test_binary_files(tmp_path):
    table = clean()
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Notes"]}).to_excel(book, sheet_name="Cover", index=False)
        table.to_excel(book, sheet_name="Data", startrow=2)
        table[["Höhe"]].T.rename(columns=str).to_excel(book, sheet_name="Wide")
    table.to_parquet(tmp_path / "a.parquet")
    table[["Höhe"]].to_xarray().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for name in ("a.xlsx", "a.parquet"):
        same(bw.read_series(tmp_path / name), table)
    for name, sheet in (("a.nc", None), ("a.xlsx", "wide")):
        same(bw.read_series(tmp_path / name, sheet=sheet, columns=" höhe"), table[["Höhe"]])


def test_codes_for_missing(tmp_path):
    content = text(clean(), gap="-9999")
    with pytest.warns(bw.DataWarning, match="missing=-9999"):
        read(tmp_path, content)
    same(read(tmp_path, content, missing=-9999), clean())


@pytest.mark.parametrize("rows", [30, 700])
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2021-01-04,", "2021-01-04,12x", "Line 5, column 'Höhe': '12x'"),
        ("2021-01-04,", "2021-01-34,", "Line 5.*not a date"),
        ("2021-01-01,", "2021-01-0x,", "Line 2"),
        ("2021-01-04,", "1021-01-04,", "Line 5.*stray"),
        ("2021-01-04,", "2021-01-04,1,5", "Line 5 has more fields"),
    ],
)
def test_faults_name_their_line(tmp_path, rows, old, new, cause):
    with pytest.raises(bw.InputError, match=cause):
        read(tmp_path, text(clean(rows)).replace(old, new))


def test_an_ambiguous_number_asks(tmp_path):
    content = "t;v\n1;1.234\n2;2.345\n"
    with pytest.raises(bw.InputError, match="Line 2.*decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",").v.tolist() == [1234, 2345]
    assert read(tmp_path, "v\n1,5\n2,25\n").v.tolist() == [1.5, 2.25]


def test_a_workbook_that_unpacks_too_large_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 5_000_000)
    with bw.memory_limit(0.01), pytest.raises(bw.InputError, match="unpacked workbook"):
        bw.read_series(tmp_path / "a.xlsx")


@pytest.mark.parametrize("header", ["state;v;", "state;v"])
def test_an_unnamed_last_column_of_dates_leaves_the_other_names_in_place(tmp_path, header):
    rows = "".join(f"on;{day}.5;2021-01-{day}\n" for day in range(13, 20))
    table = read(tmp_path, f"{header}\n{rows}")
    assert table.iloc[0].to_dict() == {"state": "on", "v": 13.5}
    assert table.index[0] == pd.Timestamp("2021-01-13")


@pytest.mark.parametrize("label", ["{}", "row{}"])
def test_r_leaves_its_row_labels_unnamed(tmp_path, label):
    rows = "".join(f'"{label.format(i)}" 2021-01-1{i} {i}.5\n' for i in range(1, 8))
    table = read(tmp_path, '"date" "v"\n' + rows)
    assert (table.index[0], table.v.iloc[0]) == (pd.Timestamp("2021-01-11"), 1.5)


def test_numbered_rows_with_bare_decimal_commas_are_not_taken_for_row_labels(tmp_path):
    with pytest.raises(bw.InputError, match="more fields"):
        read(tmp_path, "n,v\n" + "".join(f"{i},7,25\n" for i in range(1, 8)))


def test_dashes_under_the_header_are_units_only_where_there_is_a_time(tmp_path):
    rows = "-,-\n" + "".join(f"{i},0.5\n" for i in range(1, 8))
    assert list(read(tmp_path, "t,v\n" + rows).index) == list(range(1, 8))
    assert np.isnan(read(tmp_path, "u,v\n" + rows).v[0])


@pytest.mark.parametrize("rows", [49, 700])
@pytest.mark.parametrize(
    ("step", "second"), [(1 / 24, pd.Timestamp("2021-01-01 01:00")), (0.1, 44197.1)]
)
def test_a_time_column_holds_serial_dates_if_its_fractions_show_it(tmp_path, rows, step, second):
    content = "time,v\n" + "".join(f"{44197 + i * step:.12g},1\n" for i in range(rows))
    assert read(tmp_path, content).index[1] == second
