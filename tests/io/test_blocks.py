"""Finding the right block of a file, and doubting a reading that makes no sense.

All values are made up.
"""

import ast
import io
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayeswave as bw
from bayeswave.time.series import as_series
from tests.io.test_forms import lines, read, span, values_for

DAYS = span("2021-06-10", "D", 40)
VALUES = values_for(DAYS)
PLAIN = "date,level\n" + lines(DAYS, "%F,V")
ROWS = [f"{value:.2f}\t{k % 7}\t1.5" for k, value in enumerate(VALUES)]


def quietly(content, **options):
    """The table, and its warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return read(content, **options), [str(one.message) for one in said]


def workbook(**sheets):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def html(rows, caption="Prices, by day"):
    body = "".join("<tr>" + "".join(f"<td>\n{c}\n</td>" for c in row) + "</tr>" for row in rows)
    menu = "<table><tr><td>Home</td><td>Page 2</td></tr></table>"
    return f"{caption}<div>{menu}<table border='1'>{body}</table></div>"


TABLE = [["date", "level"], *([f"{t:%F}", v] for t, v in zip(DAYS, VALUES, strict=True))]


def test_a_sheet_of_contents_or_of_labels_is_passed_over():
    contents = [["No", "Title"], *([k, f"Table {k}"] for k in range(1, 60))]
    labels = [["Dimension", "Position"], *(["Time", f"{t:%F}"] for t in DAYS)]
    table = read(workbook(contents=contents, labels=labels, data=TABLE))
    assert table.index.equals(DAYS) and table.attrs["read"]["sheet"] == "data"


def test_html_and_excels_old_xml_are_read():
    cells = ("".join(f"<Cell><Data>{cell}</Data></Cell>" for cell in row) for row in TABLE)
    xml = "<?xml version='1.0'?><Workbook><Table>" + "".join(f"<Row>{row}</Row>" for row in cells)
    for text in (html(TABLE), xml + "</Table></Workbook>"):
        assert_allclose(read(text).loc[DAYS, "level"], VALUES)
    with pytest.raises(bw.InputError, match="HTML.*no table"):
        read("<!DOCTYPE html><html><body>Please log in, then try again</body></html>")


def test_html_cells_that_span_rows_and_footnote_marks():
    text = "<table><tr><th>Year<th>Month<th>v" + "".join(
        f"<tr>{'<td rowspan=12>2020' * (m == 1)}<td>{m}<td>{m}.5<sup>1</sup>" for m in range(1, 13)
    )
    table = read(text + "</table>")
    assert table.index.equals(span("2020", "MS", 12))
    assert_array_equal(table.v, np.arange(1.5, 13))


PREAMBLES = {
    "an instrument's settings": [
        "Channels\t3", *(f"{key}\t2020/06/15\t2020/06/15" for key in ("Date", "Since")),
        "Time\t10:20:31\t10:20:31", "Step\t0.001\t0.001", "End of header",
    ],
    "a site's line": ["Hilltop", "48.20\t11.35\t520 m\tedition\t2"],
    "records of other widths": ["SITE\tHilltop\t50.0\t5.0\t1", "DEPTHS\t0", "NOTE\tnone"],
    "many comments": [f"# Note {k}; made up, all of it" for k in range(200)],
}  # fmt: skip


@settings(max_examples=60)
@given(st.sampled_from(list(PREAMBLES)), st.sampled_from("\t;,"), st.booleans(), st.integers(4, 40))
def test_the_table_is_found_under_any_preamble(preamble, mark, is_named, count):
    names = ["level\tgroup\tgain"] * is_named
    text = "\n".join([*PREAMBLES[preamble], *names, *ROWS[:count]]).replace("\t", mark)
    table, _ = quietly(text)
    assert_allclose(table.iloc[:, 0], VALUES[:count])
    assert table.columns[0] == ("level" if is_named else "column1")
    assert_allclose(read(text, skip=len(PREAMBLES[preamble])).iloc[:, 0], VALUES[:count])


@pytest.mark.parametrize("count", [40, 900])
def test_settings_beside_the_samples(count):
    beside = ["Length,9e2", "Source,CH1", "Unit,V", *[","] * count]
    text = "".join(f"{beside[k]},,{k / 500:.3f},{k % 9}.5,\n" for k in range(count))
    with pytest.warns(bw.DataWarning, match="settings"):
        assert_array_equal(read(text).iloc[:, 1], np.arange(count) % 9 + 0.5)


def as_advised(error):
    """The options that an error's last advice sets."""
    options = re.findall(r"[Ss]et ((?:\w+=.+?))(?= \(--|\.$| or )", str(error))[-1]
    call = ast.parse(f"read({options})", mode="eval").body
    return {own.arg: ast.literal_eval(own.value) for own in call.keywords}


BLOCK = [f"300,{t:%Y%m%d},{v:.2f},0.5,0.25,A" for t, v in zip(DAYS, VALUES, strict=True)]
#: A file that is refused, and the values that it then gives once the error's advice is followed.
REFUSED = {
    "two blocks": ("\n".join(["200,M1,kWh,30", *BLOCK, "200,M2,kWh,30", *BLOCK]), VALUES),
    "a word": (PLAIN + "2021-07-20,Calm\n", [*VALUES, 0]),
    "a limit": (PLAIN + "2021-07-20,<31\n", [*VALUES, 31]),
    "day or month": ("date,level\n01/02/2020,1.5\n02/01/2020,1.5\n", [1.5, 1.5]),
    "only times": ("year\n" + lines(DAYS, "%F"), None),
}


@pytest.mark.parametrize("case", REFUSED)
def test_following_an_errors_advice_gives_the_table(case):
    text, expected = REFUSED[case]
    with pytest.raises(bw.InputError) as refused:
        read(text)
    table, _ = quietly(text, **as_advised(refused.value))
    if expected is None:
        assert table.iloc[:, 0].tolist() == list(DAYS.strftime("%F"))
    else:
        assert_allclose(table["level" if "level" in table else "column3"], expected)


def test_a_fault_among_the_first_rows_is_not_skipped_as_a_preamble():
    rows = PLAIN.splitlines()
    with pytest.raises(bw.InputError, match="Line 4"):
        read("\n".join([*rows[:3], "garbled,line", *rows[3:]]))


def test_prose_is_said_to_hold_no_table():
    with pytest.raises(bw.InputError, match="No three rows of numbers.*commas"):
        read("Dear reader, hello\n" + "".join(f"We{', too' * k}, wrote,{k}\n" for k in range(9)))


def test_censored_values_and_words_become_numbers():
    text = "t,a,b\n1,<31,Calm\n2,40.5,3\n3,>100,CALM\n4,< 2,calm\n"
    table = read(text, censored="half", values={"Calm": 0.1})
    assert table.to_dict("list") == {"a": [15.5, 40.5, 100, 1], "b": [0.1, 3, 0.1, 0.1]}
    with pytest.warns(bw.DataWarning, match="censored="):
        assert read(text, columns="a").a.iloc[0] == "<31"


def test_flags_on_every_value_and_a_week_99():
    weeks = "\t".join(f"2019W{k:02} " for k in (99, 6, 5, 4, 3, 2, 1))
    text = f"unit,geo\\time\t{weeks}\nXA\t7 \t" + "\t".join(f"{700 + k} p" for k in range(6))
    table, said = quietly(text)
    assert table.XA.tolist() == [705, 704, 703, 702, 701, 700] and "2019W99" in " ".join(said)


@pytest.mark.parametrize("forms", [("%m-%d-%Y", "%d-%m-%Y"), ("%Y-%d-%m", "%Y-%m-%d")])
def test_day_and_month_that_swap_within_the_file(forms):
    stamps = [t.strftime(forms[t.day > 12]) for t in DAYS]
    text = "date,level\n" + "".join(f"{t},{v}\n" for t, v in zip(stamps, VALUES, strict=True))
    with pytest.warns(bw.DataWarning, match="swapped back"):
        assert_allclose(read(text).loc[DAYS, "level"], VALUES)


def test_an_order_that_the_user_forces_does_not_scramble_in_silence():
    stamps = [t.strftime("%d-%m-%Y" if t.day > 12 else "%m-%d-%Y") for t in DAYS]
    with pytest.warns(bw.DataWarning, match="out of order"):
        read("date,level\n" + "".join(f"{t},1.5\n" for t in stamps), dayfirst=True)


@pytest.mark.parametrize("form", ["%m.%d.%y", "%d.%m.%y"])
def test_one_midnight_tells_the_order_of_irregular_stamps(form):
    stamps = span("2022-06-03 20:00", "15min", 40).append(pd.DatetimeIndex(["2022-06-04 05:52:11"]))
    assert read("time,v\n" + lines(stamps, f"{form} %H:%M:%S,V")).index.tolist() == list(stamps)


def test_a_typical_year_keeps_its_order():
    hours = span("2001-01-01 01:00", "h", 8760)
    years = np.array([1999, 1995, 2002, 1998, 2001, 1995, 1997, 2003, 1994, 1999, 2002, 1997])
    rows = (f"{years[t.month - 1]}-{t:%m-%d %H:%M},{k}\n" for k, t in enumerate(hours[:-1]))
    with pytest.warns(bw.DataWarning, match="typical year"):
        assert_array_equal(read("time,v\n" + "".join(rows)).v, np.arange(8759))


def test_two_late_stamps_make_no_further_hour():
    hours = span("2023-05-01", "h", 24 * 21)
    hours = hours[hours.day_of_week < 5]
    stamps = pd.Series(hours)
    stamps[[120, 240]] += pd.Timedelta("5min")
    with pytest.warns(bw.DataWarning, match="2 time stamps"):
        assert as_series(pd.Series(1.0, pd.DatetimeIndex(stamps)), "y").index.equals(hours)


def test_many_doubtful_columns_give_a_handful_of_warnings():
    names = ",".join(f"c{k}" for k in range(90))
    rows = (
        f"{t:%F},{'-9999,' * 30}{f'{v} p,' * 30}{'-999,' * 29}{v}\n"
        for t, v in zip(DAYS, VALUES, strict=True)
    )
    _, said = quietly(f"date,{names}\n" + "".join(rows))
    assert len(said) == 2 and "missing=[-9999, -999]" in " ".join(said)


@pytest.mark.parametrize("day", ["2016-01-01", "2019-03-01"])
def test_a_day_of_the_year_beside_its_month_and_day(day):
    minutes = span(day, "min", 200)
    assert read(lines(minutes, "%Y %j %m %d %H %M V")).index.equals(minutes)


@pytest.mark.parametrize("count", [6, 900])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("has_times", [False, True])
@pytest.mark.parametrize("mark", ".,")
def test_names_stand_below_a_block_of_channel_settings(count, channels, has_times, mark):
    def each(key, cell):
        return "\t".join([key, *(cell.replace("K", str(k)) for k in range(channels)), ""])

    top = ["Bench log\t", "Version\t2", "Date\t2020/06/15", "Time\t10:20:30.5", "End\t", "\t"]
    block = [f"Channels\t{channels}\t", each("Samples", str(count)), each("Date", "2020/06/15")]
    block += [each("Time", "10:20:31.2K"), each("Unit", "Volts"), each("Axis", "Time")]
    block += [each("Start", "0.0E+0"), each("Step", "0.001"), each("End", "")]
    rows = [each(f"{k / 1000:.6f}" * has_times, f"{k % 9}.25").rstrip() for k in range(count)]
    text = "\n".join([*top, *block, each("X", "gaugeK") + "Comment", *rows]).replace(".", mark)
    assert_array_equal(quietly(text)[0]["gauge0"], np.arange(count) % 9 + 0.25)
