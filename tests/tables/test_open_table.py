"""One small table, saved in many ways, always gives the same numbers."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from xspde import XspdeWarning, open_table
from xspde.labels.dates import read_dates
from xspde.tables.writing import write_csv

pytestmark = pytest.mark.filterwarnings("error")
TEXT = """station,date,time,lat,lon,temp
Gent,2022-09-01,00:00,51.05,3.72,18.8
Liège,2022-09-01,00:00,50.63,5.57,-1.25
007,2022-09-01,00:00,51.21,3.22,17.125
Gent,2022-09-13,13:30,51.05,3.72,20.1
Liège,2022-09-13,13:30,50.63,5.57,
007,2022-09-13,13:30,51.21,3.22,1019.5
"""
VALUES = [[18.8, -1.25, 17.125], [20.1, np.nan, 1019.5]]
TIMES = np.array(["2022-09-01T00:00", "2022-09-13T13:30"], dtype="M8[s]")
SITES = pd.DataFrame({"Name": ["Liège", "GENT", "7"], "Lat": [50.63, 51.05, 51.21]})
SITES = SITES.assign(Lon=[5.57, 3.72, 3.22], elevation=[70, 10, 5])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_table(path, **options)

    return read


@pytest.fixture
def frame():
    header, *rows = (line.split(",") for line in TEXT.splitlines())
    frame = pd.DataFrame(rows, columns=header)
    time = pd.to_datetime(frame.pop("date") + " " + frame["time"])
    return frame.assign(time=time, **{k: pd.to_numeric(frame[k]) for k in ("lat", "lon", "temp")})


def check(ds, name="temp"):
    ds = ds.sel(station=["Gent", "Liège", "007"])
    np.testing.assert_array_equal(ds[name].transpose("time", "station"), VALUES)
    np.testing.assert_array_equal(ds["time"], TIMES)
    np.testing.assert_allclose(ds["lon"], [3.72, 5.57, 3.22])
    np.testing.assert_allclose(ds["lat"], [51.05, 50.63, 51.21])


def dated(first, second):
    return TEXT.replace("2022-09-01", first).replace("2022-09-13", second)


EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
SAVED = {
    "plain": TEXT,
    "mark": TEXT.encode("utf-8-sig"),
    "unicode text": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": TEXT.encode("utf-16-le"),
    "old mac": TEXT.replace("\n", "\r").replace("è", "e\u0300", 1),
    "gzip": gzip.compress(TEXT.encode()),
    "spaces": TEXT.replace(",\n", ",NA\n").replace(",", "   "),
    "european": "sep=;\n" + EUROPEAN.replace("1019", "1.019"),
    "title": "Air temperature, 2022\nSource:,own\n\n" + TEXT.replace("\n007", "\n\n,,\n007"),
    "commented header": "# Exported today\n# " + TEXT + "Total,,,,,1074.3\n",
    "units": TEXT.replace("temp\n", "temp\n,,UTC,deg,deg,°C\n"),
    "units in names": TEXT.replace("lat,lon,temp", "LATITUDE (deg N),Long,temp (°C)"),
    "minutes of arc": TEXT.replace("51.05", "51°03'N").replace("3.72", "3 43.2 E"),
    "minus sign": TEXT.replace("-1.25", "\u22121.25").replace("1019.5", '"1,019.5"'),
    "day first": dated("01/09/2022", "13/09/2022"),
    "month first": dated("9/1/22", "9/13/22").replace("13:30", "1:30 PM"),
    "month names": dated("1 sept. 2022", "13-Sep-22"),
    "serial days": dated("44805", "44817"),
    "digits": dated("20220901", "20220913").replace(":", ""),
    "parts": dated("2022,9,1", "2022,9,13")
    .replace(":", ",")
    .replace("date,time", "Year,Month,Day,Hour,Minute"),
    "offsets": TEXT.replace(",00:00", "T02:00+02:00")
    .replace(",13:30", " 08:30 -0500")
    .replace("date,", ""),
    "dotted clock": EUROPEAN.replace(":", "."),
    "merged cells": TEXT.replace("ge,2022-09-01", "ge,")
    .replace("ge,2022-09-13", "ge,")
    .replace("007,2022-09-01", "007,")
    .replace("007,2022-09-13", "007,"),
    "month names in a column": dated("22,Sep,1", "22,Sep,13").replace("date", "yy,month,day"),
    "minutes as mm": dated("2022,9,1", "2022,9,13")
    .replace(":", ",")
    .replace("date,time", "YYYY,MM,DD,hh,mm"),
    "day of the year": dated("2022244", "2022256"),
    "digits under any name": dated("20220901", "20220913")
    .replace(",00:00", "0000")
    .replace(",13:30", "1330")
    .replace("date,time", "AAAAMMJJHHMN"),
    "units in cells": re.sub(r"(?m)(\d)$", r"\1 °C", TEXT),
    "header twice": TEXT.replace("Gent,2022-09-13", TEXT.splitlines()[0] + "\nGent,2022-09-13"),
    "footer": TEXT + "Min,,,,,-1.25\nMax,,,,,1019.5\n\nSource: simulated\n",
    "line break in a cell": TEXT.replace("Gent", '"Gent\n"', 1),
    "units in a wrapped header": TEXT.replace("lon,temp", '"lon\n(deg)","temp\n(°C)"'),
    "stray quote": '"Simulated\n' + TEXT.replace("Gent", '"Gent"'),
    "position once": TEXT.replace("13:30,51.05,3.72", "13:30,,"),
    "copied row": TEXT + TEXT.splitlines()[1],
}


@pytest.mark.parametrize("way", SAVED)
def test_text_as_people_save_it(read, way):
    ds = read(SAVED[way])
    check(ds)
    assert list(ds.data_vars) == ["temp"]
    assert ds["temp"].attrs.get("units") == ("degC" if "units" in way else None)


def test_frames_workbooks_and_parquet(frame, tmp_path):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    before = frame.copy()
    check(open_table(frame))
    check(open_table([frame[:2], frame[2:].rename(columns=str.upper)]))
    check(open_table(frame.convert_dtypes().set_index(["time", "station"])))
    pd.testing.assert_frame_equal(frame, before)
    frame.to_parquet(tmp_path / "a.parquet")
    check(open_table(tmp_path / "a.parquet"))
    with pd.ExcelWriter(book := tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"Notes": ["Simulated"]}).to_excel(writer, sheet_name="notes", index=False)
        frame.drop(columns=["lat", "lon"]).to_excel(writer, sheet_name="obs", startrow=2)
        SITES.to_excel(writer, sheet_name="sites", index=False)
    check(open_table(book, positions=book))


def test_layouts(frame, read):
    bare = frame.drop(columns=["lat", "lon"])
    joined = open_table(bare.rename(columns={"station": "logger"}), SITES)
    check(joined)
    assert joined["elevation"].values.tolist() == [10, 70, 5]
    wide = bare.pivot(index="time", columns="station", values="temp")
    check(open_table(wide, SITES), "value")
    header, *lines = wide.to_csv().splitlines()
    placed = [header, "lat,51.21,51.05,50.63", "lon,3.22,3.72,5.57", *lines]
    check(read("\n".join(placed), name="temp"))
    by_time = frame.pivot(index=["station", "lat", "lon"], columns="time", values="temp")
    check(read(by_time.to_csv(), name="temp"))
    melted = frame.assign(wind=3.0).melt(["station", "time", "lat", "lon"])
    check(open_table(melted))


def test_open_document(frame, tmp_path):
    pytest.importorskip("odf")
    frame.to_excel(tmp_path / "a.ods", startrow=2, startcol=1, index=False)
    check(open_table(tmp_path / "a.ods"))


@pytest.mark.parametrize(
    "header, row",
    [
        ("Latitude (°S),Long W", "33.5,70.75"),
        ("lat_s,Longitude (deg W)", "33.5,-70.75"),
        ("lat,NS,lon,EW", "33.5,S,70.75,W"),
        ("lat_deg,lat_min,lon_deg,lon_min,lon_sec", "-33,30,-70,44,60"),
        ("lat (N/S),lon (E/W)", "33.5\u00ba S,-70.75"),
    ],
)
def test_south_and_west(read, header, row):
    ds = read(f"station,{header},t\na,{row},1\n")
    assert list(ds.data_vars) == ["t"]
    np.testing.assert_allclose([ds["lat"].item(), ds["lon"].item()], [-33.5, -70.75])


@pytest.mark.parametrize("cell", ["-99.90", '"-99,9"', "\u221299.9"])
def test_a_code_for_missing_in_any_spelling(read, cell):
    check(read(TEXT.replace("5.57,\n", f"5.57,{cell}\n"), na_values=np.array([-99.9, -9999])))


@pytest.mark.parametrize(
    "header, first, second, times",
    [
        ("date,t,t_time", "2024-01-01,1,14:30", "2024-01-02,2,11:00", ["2024-01-01", "2024-01-02"]),
        ("date,t,hours", "2024-01-01,1,3", "2024-01-02,2,9", ["2024-01-01", "2024-01-02"]),
        ("date,t,at", "2024-01-01,1,00:00", "2024-01-01,2,11:00", ["2024-01-01", "2024-01-01T11"]),
        ("year,t,mm", "1998,1,6.5", "1999,2,3", ["1998", "1999"]),
        ("year,t", "2023.0,1", "2023.5,2", ["2023", "2023-07-02T12"]),
        ("date,t", "31/12/68,1", "01/01/69,2", ["1968-12-31", "1969-01-01"]),
        ("date,t", "Jan-24,1", "Feb-24,2", ["2024-01", "2024-02"]),
        ("date,00:00,06:00", "2024-01-01,1,2", "", ["2024-01-01", "2024-01-01T06"]),
        ("year,Jan,Feb,Mar,Annual", "2024,1,2,3,6", "", ["2024-01", "2024-02", "2024-03"]),
    ],
)
def test_which_columns_are_the_time(read, header, first, second, times):
    rows = [f"{site},{row}" for row in (first, second) if row for site in ("a,3,50", "b,4,51")]
    ds = read("\n".join([f"station,lon,lat,{header}", *rows]))
    np.testing.assert_array_equal(ds["time"], np.array(times, dtype="M8[s]"))
    np.testing.assert_array_equal(ds.get("t", ds.get("value"))[:, 0], np.arange(len(times)) + 1)


def test_times_that_are_not_understood_are_not_passed_over(read):
    with pytest.raises(ValueError, match="'01092022', which is not a date"):
        read(dated("01092022", "13092022"))
    with pytest.warns(XspdeWarning, match="no column was recognised as their time"):
        read("id,lon,lat,run,t\na,3,50,1,5\nb,4,51,1,6\na,3,50,2,7\nb,4,51,2,8\n")
    assert read_dates(["01.02.2024"], dayfirst=False)[0] == np.datetime64("2024-01-02")


def test_rounds_and_tracks(frame):
    late = frame["time"] + pd.to_timedelta([-170, 20, 95, 40, -100, 3], "s")
    check(open_table(frame.assign(time=late)))
    ship = frame.assign(station="ship", lon=np.arange(6.0), time=pd.date_range("2020", periods=6))
    assert open_table(ship)["temp"].dims == ("report",)


@pytest.mark.parametrize(
    "text, message, settled",
    [
        (dated("01/09/2022", "02/09/2022"), "'01/09/2022'.*dayfirst=", {"dayfirst": True}),
        (
            "id;lat;lon;p\na;51;3;1,234\nb;52;4;998\n",
            "'1,234' in row 2.*decimal=",
            {"decimal": ","},
        ),
        ("id;lat;lon;p\na;51;3;1.013\nb;52;4;998\n", "'1.013'.*decimal=", {"decimal": ","}),
        (TEXT.replace("lat,", "north,"), "lat=", {"lat": "NORTH"}),
        (TEXT.replace("-1.25", "(1.25)"), "brackets.*na_values=", {"na_values": "(1.25)"}),
        (TEXT.replace("18.8", "18,8"), "Line 2 .* more cells", None),
        (TEXT.partition("\n")[2], "no header", None),
        (TEXT.partition("\n")[0], "no rows", None),
        (TEXT + TEXT.partition("\n")[2].replace("\n", "1\n"), "same station and time", None),
    ],
)
def test_doubt_is_an_error_that_names_the_cure(read, text, message, settled):
    with pytest.raises(ValueError, match=message):
        read(text)
    if settled:
        ds = read(text, **settled)
        assert ds["lat"].notnull().all() and ds.to_dataarray().max() < 1100
        assert "time" not in ds or (ds["time"].dt.month == 9).all()


@pytest.mark.parametrize(
    "content, message",
    [
        (TEXT.encode("cp1252"), "cp1252, which gives 'Liège'"),
        (TEXT.replace("5.57,\n", "5.57,broken\n"), "'broken' in row 6 of 'temp'"),
        (TEXT.replace("Gent", "GENT", 1), "'GENT' in row 2 .* the station 'Gent'"),
        (TEXT + "Gent,2022-09-31,00:00,51.05,3.72,5\n", "no time .* row 8"),
        (TEXT + "Gent,2022-09-01,00:00,51.05,3.72,5\n", "same station and time.*row 8"),
    ],
)
def test_what_is_guessed_or_left_out_is_reported(read, content, message):
    with pytest.warns(XspdeWarning, match=message):
        check(read(content))


@pytest.mark.parametrize(
    "text",
    [
        *("1995 03 18 11:45 UTC", "18.03.95 11:45", "Sat Mar 18 11:45:00 1995", "199503181145"),
        *("mardi 18 mars 1995 11h45", "March 18, 1995 11:45 a.m.", "1995-03-18_11:45:00"),
        *("18.3.1995 11.45", "1995/03/18 11.45.00"),
        *("1995年3月18日 11:45", "18 März 1995, 12:45 CET", "11:45 18/3/1995", "19950318T114500Z"),
    ],
)
def test_spellings_of_a_date(text):
    assert read_dates([text])[0] == np.datetime64("1995-03-18T11:45")


def test_what_is_no_date():
    assert np.isnat(read_dates(["12.5", "vlinder01", "1995-03-18 11:45 EST", "12:00"])).all()


def test_no_text_in_a_csv_can_start_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " \t=1", "a;=1", "a\n=1", "\uff1d1", "Saint-Malo"]
    table = pd.DataFrame({"=name": texts, "kind": pd.Categorical(texts), "value": -1.5})
    write_csv([table[:4], table[4:]], tmp_path / "a.csv")
    found = pd.read_csv(tmp_path / "a.csv")
    safe = [
        "'=1+1",
        "'+A1",
        "'-A1",
        "'@SUM(A1)",
        "' \t'=1",
        "a;'=1",
        "a\n'=1",
        "'\uff1d1",
        texts[-1],
    ]
    assert found["'=name"].tolist() == found["kind"].tolist() == safe
    assert (found["value"] == -1.5).all()
