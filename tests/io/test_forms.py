"""Files of the kinds that agencies, loggers and exchanges publish. All values are made up."""

import bz2
import gzip
import io
import json
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeswave as bw


def read(text, **options):
    return bw.read_series(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def values_for(index):
    return np.round(10 + np.random.default_rng(0).normal(size=len(index)), 2)


def lines(index, row):
    """`row` is a format of strftime in which V stands for the value."""
    pairs = zip(index, values_for(index), strict=True)
    return "".join(
        t.strftime(row.replace("Q", str(t.quarter))).replace("V", f"{v:.2f}") + "\n"
        for t, v in pairs
    )


def span(start, freq, rows=60):
    return pd.date_range(start, periods=rows, freq=freq, unit="us")


def assert_reads(text, index, column=None, **options):
    table = read(text, **options)
    assert table.index.tz_localize(None).equals(index)
    assert_allclose(table[column] if column else table.iloc[:, -1], values_for(index))
    return table


HOURS, TENS, DAYS = (
    span("2021-12-30 20:00", "h"),
    span("2021-03-04 22:00", "10min"),
    span("2020-12-05", "D"),
)
MONTHS, QUARTERS, WEEKS = span("2001-03", "MS"), span("2001-04", "QS"), span("2020-06-01", "7D")
PREAMBLE = "".join(f"Channel:\t{k}\nHeight:\t{k}.5\nInstalled:\t2019-01-02\n\n" for k in range(150))
KINDS = {
    "units under the names": (
        "#YY  MM DD hh mm WDIR v\n#yr  mo dy hr mn degT m/s\n",
        TENS,
        "%Y %m %d %H %M 200 V",
    ),
    "no header": ("", HOURS, "%Y %m %d %H V"),
    "no header, semicolons": ("", MONTHS, "%Y;%m;V"),
    "day of year and hhmm": ("Year,DOY,Time,v\n", TENS, "%Y,%j,%H%M,V"),
    "day, month, year": ("Day,Month,Year,v\n", DAYS, "%d,%m,%Y,V"),
    "month names": ("Year,Month,v\n", MONTHS, "%Y,%B,V"),
    "months as M01": ("Series,Year,Period,v\n", MONTHS, "CU,%Y,M%m,V"),
    "quarters": ("Year,Qtr,v\n", QUARTERS, "%Y,Q,V"),
    "weeks": ("YEAR,WEEK,v\n", WEEKS, "%G,%V,V"),
    "dotted clock": ("Date;Time;v;;\n", HOURS, "%d/%m/%Y;%H.%M.%S;V;;"),
    "dotted stamp": ("Date;v\n", TENS, "%d.%m.%Y %H.%M;V"),
    "dots, month first": ("Date,v\n", TENS, "%m.%d.%y %H:%M:%S,V"),
    "hours settle the order": ("Date,Hour,v\n", TENS[:24:6], "%m/%d/%Y,%H,V"),
    "year first in two digits": ("Date,v\n", DAYS, "%y/%m/%d,V"),
    "compact, with a comment's header": (
        "# STN,YYYYMMDD,   HH,    v\n",
        HOURS,
        "  260,%Y%m%d,   %H,  V",
    ),
    "compact hours": ("STATION;MESS_DATUM;v;eor\n", HOURS, "  44;%Y%m%d%H;  V;eor"),
    "compact minutes": ("TIMESTAMP_START,v\n", TENS, "%Y%m%d%H%M,V"),
    "compact with a colon": ("time,v\n", TENS, "%Y%m%d:%H%M,V"),
    "year dot month": ("Date,v\n", MONTHS, "%Y.%m,V"),
    "intervals": ("MTU,v\n", HOURS, "%d.%m.%Y %H:%M - %d.%m.%Y %H:59,V"),
    "intervals of the clock": ("Date,Hours,v\n", HOURS, "%Y-%m-%d,%H:00 - %H:59,V"),
    "Chinese": ("日期,v\n", DAYS, "%Y年%m月%d日,V"),
    "Japanese hours": ("年月日時,v\n", HOURS, "%Y年%m月%d日(月)%H時,V"),
    "Japanese parts": ("年,月,日,v\n", DAYS, "%Y,%m,%d,V"),
    "tickers": ("Price,v\nTicker,ZZZ\nDate,\n", DAYS, "%Y-%m-%d,V"),
    "column widths": (
        "agency\tsite\tdatetime\tv\n5s\t15s\t20d\t14n\n",
        DAYS,
        "US\t0123\t%Y-%m-%d\tV",
    ),
    "long preamble": (PREAMBLE + "Data\nTimestamp\tv\n", TENS, "%Y-%m-%d %H:%M:%S\tV"),
    "a table on the site": ("lat,lon,zone\n50.1,10.2,GMT\n\ntime,v\n", HOURS, "%Y-%m-%dT%H:%M,V"),
    "a date of issue": ("Issued,Date,v\n", DAYS, "2024-05-01,%Y-%m-%d,V"),
    "hhmmss": ("<TICKER>,<DATE>,<TIME>,v\n", TENS, "A,%Y%m%d,%H%M%S,V"),
    "yymmdd": ("date,v\n", span("2023-01-02", "D"), "%y%m%d,V"),
    "the time of a peak": ("Date,Peak,v\n", DAYS, "%Y-%m-%d,%m:%d,V"),
}


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_file(kind, newest_first):
    head, index, row = KINDS[kind]
    rows = lines(index, row).splitlines(keepends=True)
    assert_reads(head + "".join(rows[:: -1 if newest_first else 1]), index, "v" if head else None)


TIME_FORMS = {
    "MS": [
        (["Date"], ["%Y-%m"]),
        (["Month"], ["%b-%y"]),
        (["Year", "Month"], ["%Y", "%m"]),
        (["period"], ["%Y%m"]),
    ],
    "D": [
        (["Date"], [f])
        for f in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%Y年%m月%d日", "%b %d")
    ]
    + [(["YEAR", "DOY"], ["%Y", "%j"]), (["yr", "mo", "dy"], ["%Y", "%m", "%d"])],
    "h": [
        (["Stamp"], [f])
        for f in ("%Y-%m-%dT%H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M", "%Y%m%d%H")
    ]
    + [(["Date", "Time"], ["%d/%m/%Y", "%H.%M.%S"]), (["Date", "Hour"], ["%Y-%m-%d", "%H"])],
}


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.data())
def test_a_series_in_any_mix_of_forms_comes_back_or_is_refused_with_its_cause(data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    freq, mark = pick(*TIME_FORMS), pick(",", ";", "\t")
    start = pd.Timestamp("2019") + pd.Timedelta(days=data.draw(st.integers(0, 700)))
    index, (names, forms) = (
        span(start, freq, pick(9, 30, 450 if freq != "MS" else 100)),
        pick(*TIME_FORMS[freq]),
    )
    rows = lines(index, mark.join([*forms, "V", "3"])).splitlines()[:: pick(1, -1)]
    header = pick("", "# ") + mark.join([*names, "level", "count"])
    units = pick([], [mark.join([""] * len(names) + ["m/s", "%"])])
    preamble = pick(
        [], ["Made-up gauge", f"Site{mark}7", ""], [f"Note {k}: none" for k in range(500)]
    )
    second = ["", f"Year{mark}total", *(f"{2001 + k}{mark}{k}" for k in range(3))]
    text = pick("\n", "\r\n").join(
        [*preamble, header, *units, *rows, *pick([], ["", "Source: us"], second)]
    )
    content = pick(lambda raw: raw, gzip.compress, bz2.compress)(
        text.encode(pick("utf-8", "utf-16"))
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            table = read(content)
        except bw.InputError as error:
            assert "dayfirst" in str(error) and len(index) == 9 and "/" in forms[0]
            return
    if forms == ["%b %d"]:
        assert isinstance(table.index, pd.RangeIndex) and any(
            "without a year" in str(w.message) for w in said
        )
    else:
        assert table.index.equals(index)
        assert_allclose(table["level"], values_for(index))


def test_a_second_table_is_left_and_can_be_asked_for():
    years = span("2001", "YS", 5)
    for index in (MONTHS, span("1950", "MS", 800)):
        text = ",v\n" + lines(index, "%Y%m,V") + "\nAnnual figures\n,v\n" + lines(years, "%Y,V")
        with pytest.warns(bw.DataWarning, match=f"another table near line {len(index) + 4}"):
            assert_reads(text, index)
        assert_reads(text, years, header=len(index) + 4)


def test_fiscal_years_and_mixed_frequencies():
    with pytest.warns(bw.DataWarning, match="fiscal"):
        table = read("Year,v\n" + "".join(f"{2000 + k}-{k + 1:02},1\n" for k in range(12)))
    assert table.index.equals(span("2000", "YS", 12))
    mixed = "Title,v\nUnit,%\n2001,1\n2002,2\n2001 Q1,3\n2001 Q2,4\n" + lines(MONTHS, "%Y %b,V")
    with pytest.warns(bw.DataWarning, match="frequencies"):
        assert_reads(mixed, MONTHS, "v")


def test_other_columns_are_not_taken_for_parts_of_the_time():
    panel = "year,firm,v\n" + "".join(
        f"{y},{f},1.5\n" for y in range(2001, 2011) for f in range(1, 5)
    )
    shops = "date,n,v\n" + "".join(f"{t:%F},{k},1.5\n" for t in DAYS for k in range(1, 6))
    assert [read(text).attrs["read"]["time"] for text in (panel, shops)] == ["year", "date"]


def test_parts_with_unknown_names_are_found_by_their_values():
    with pytest.warns(bw.DataWarning, match="By their values"):
        assert_reads("Gads,Menesis,v\n" + lines(MONTHS, "%Y,%m,V"), MONTHS)


def test_a_zone_column_tells_a_repeated_hour_apart():
    index = pd.date_range("2021-11-07", periods=8, freq="h", tz="America/New_York", unit="us")
    assert read("datetime,tz,v\n" + lines(index, "%Y-%m-%d %H:%M,%Z,V")).index.equals(
        index.tz_convert("UTC")
    )


def test_nanoseconds_are_not_rounded():
    stamps = 1_700_000_000_000_000_001 + 1001 * np.arange(500)
    for count in (20, 500):
        assert read(
            "time,v\n" + "".join(f"{t},1\n" for t in stamps[:count])
        ).index.asi8.tolist() == list(stamps[:count])


def test_grids_of_years_by_months():
    index = span("2001", "MS", 31)
    cells = np.append(values_for(index).astype(str), ["***"] * 5).reshape(3, 12)
    body = "".join(f"{2001 + k},{','.join(row)},9\n" for k, row in enumerate(cells))
    head = "Anomalies\nYear,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,J-D\n"
    assert_reads(head + body, index)
    assert read(head + body, time="Year").shape == (3, 13)


def test_years_across_the_columns_with_flags():
    text = "Source,us,\n\nCountry,Code,2001,2002,2003,2004,2005,\nAland,AA,1.5,: c,2.5 p,3,4,\n"
    with pytest.warns(bw.DataWarning, match="flag"):
        table = read(text)
    assert table.index.equals(span("2001", "YS", 5))
    assert_allclose(table["Aland AA"], [1.5, np.nan, 2.5, 3, 4])


def test_names_on_two_rows():
    text = "Price,Close,Close\nTicker,AA,BB\nDate,,\n" + lines(DAYS, "%Y-%m-%d,1,V")
    assert list(assert_reads(text, DAYS)) == ["Close AA", "Close BB"]
    text = "#            monthly    days\n#            average    used\n"
    table = assert_reads(text + lines(MONTHS, " %Y   %m    V     30"), MONTHS, "monthly average")
    assert list(table) == ["monthly average", "days used"]


def test_the_ways_out():
    text = "a,b,c\nwhen,at,v\n" + lines(HOURS, "%d_%m_%Y,%Hh,V")
    with pytest.raises(bw.InputError, match="date_format"):
        read(text, header=2, time=["when", "at"])
    table = assert_reads(text, HOURS, "v", header=2, date_format="%d_%m_%Y %Hh")
    assert table.attrs["read"]["header"] == "line 2" and "date_format" in table.attrs["read"]["why"]
    assert len(read("1,2\n3,4\n", header=False)) == 2


def test_a_round_code_draws_the_warning():
    with pytest.warns(bw.DataWarning, match="missing=-200"):
        read("v\n" + "\n".join(map(str, [*range(2, 1500, 40), -200, -200])))


@pytest.mark.parametrize("shape", ["records", "lines", "columns", "split", "nested", "lists"])
def test_json(shape):
    frame = pd.DataFrame({"date": DAYS.strftime("%F"), "v": values_for(DAYS)})
    texts = {
        "lines": frame.to_json(orient="records", lines=True),
        "nested": json.dumps(
            {"site": {"n": 7}, "data": [{"values": frame.astype(str).to_dict("records")}]}
        ),
        "lists": json.dumps({"lat": 5, "daily": frame.to_dict("list")}),
    }
    assert_reads(texts.get(shape) or frame.to_json(orient=shape), DAYS, "v")


def test_archives_workbooks_and_open_files(tmp_path):
    text, frame = (
        "date,v\n" + lines(DAYS, "%F,V"),
        pd.DataFrame({"date": DAYS, "v": values_for(DAYS)}),
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("Metadata.csv", "data/a.csv"):
            archive.writestr(name, text if "/" in name else "x")
    frame.to_excel(tmp_path / "a.ods", index=False)
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("one"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for j, name in enumerate(frame):
        sheet.write(0, j, name)
        for i, cell in enumerate(frame[name].astype(object), 1):
            sheet.write(i, j, cell, *([] if j else [dated]))
    book.save(tmp_path / "a.xls")
    for name in ("a.zip", "a.ods", "a.xls"):
        assert_reads((tmp_path / name).read_bytes(), DAYS, "v")
    assert bw.read_series(io.StringIO(text)).index.equals(DAYS)
    with bw.memory_limit(0.01), pytest.raises(bw.InputError, match="unpacked"):
        read(gzip.compress(b"1\n" * 5_000_000))


def test_a_far_formatted_cell_costs_no_memory(tmp_path):
    book = openpyxl.Workbook()
    for row in [("date", "v"), *zip(DAYS.to_pydatetime(), values_for(DAYS), strict=True)]:
        book.active.append(row)
    book.active["XFD100000"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    with bw.memory_limit(0.01):
        assert_reads((tmp_path / "a.xlsx").read_bytes(), DAYS, "v")


def test_a_climate_models_file(tmp_path):
    stamps = xr.date_range("2001-03", periods=60, freq="MS", calendar="360_day", use_cftime=True)
    xr.Dataset({"v": ("time", values_for(MONTHS))}, {"time": stamps}).to_netcdf(tmp_path / "a.nc")
    assert_reads((tmp_path / "a.nc").read_bytes(), MONTHS, "v")


def test_a_thirteenth_month_is_the_years_total():
    for head, row, total in (
        ("year,period,v", "%Y,M%m,V", "2001,M13,9"),
        ("YYYYMM,v", "%Y%m,V", "200113,9"),
    ):
        with pytest.warns(bw.DataWarning, match="month 13"):
            assert_reads(f"{head}\n{total}\n" + lines(MONTHS, row), MONTHS)


def test_a_sentence_above_columns_set_apart_by_spaces_is_no_header():
    head = "Sunshine is taken from an automatic sensor at the site\n   yyyy  mm   tmax    sun\n"
    rows = lines(MONTHS, "   %Y  %m  V    5.5").rstrip() + "  Provisional\n"
    assert_reads(head + rows, MONTHS, "tmax")
    with pytest.warns(bw.DataWarning, match="may be misplaced"):
        read("# Year CO2 (-999 = no data)\n" + lines(span("2001", "YS"), "%Y V"))


@pytest.mark.parametrize(
    ("index", "row"), [(MONTHS, "%b-%y,x,V"), (span("2020", "h", 450), "%d/%m/%Y,%H.%M.%S,V")]
)
def test_a_small_second_table_after_a_long_preamble_takes_nothing_from_the_first(index, row):
    notes, second = "Note: none\n" * 500, "\nYear,total\n2001,1\n2002,2\n2003,3\n"
    with pytest.warns(bw.DataWarning, match="another table"):
        assert_reads(notes + "Date,Time,v\n" + lines(index, row) + second, index)
