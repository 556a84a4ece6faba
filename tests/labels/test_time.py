import numpy as np
import pandas as pd
import pytest
import xarray as xr
from file_layouts import regular, wrf
from numpy.testing import assert_allclose

from xspde.labels.time import find_time

HOUR, DAY = 3600, 86400
DATES = pd.to_datetime(["2020-01-02", "2020-01-01", "2020-01-04", "2020-01-04"])


def series(values, name="time", **attrs):
    return xr.Dataset({"v": (name, np.zeros(len(values)))}, {name: (name, values, attrs)})


@pytest.mark.parametrize("name", ["time", "valid_time", "anything"])
def test_dates_keep_their_order_and_repeats(name):
    time = find_time(series(DATES, name), "v")
    assert (time.dim, time.name, time.in_seconds) == (name, name, True)
    assert_allclose(time.values / DAY, [1, 0, 3, 3])
    assert_allclose(time.offsets(["2020-01-01 06:00", "2019-12-31"]), [6 * HOUR, -DAY])
    assert time.labels("2020-01-03") == np.datetime64("2020-01-03")


@pytest.mark.parametrize(
    "calendar, days", [("360_day", 3), ("noleap", 1), ("all_leap", 2), ("julian", 1)]
)
def test_each_calendar_has_its_own_february(calendar, days):
    dates = xr.date_range("2001-02-28", periods=3, calendar=calendar, use_cftime=True)
    time = find_time(series(dates), "v")
    assert_allclose(time.values, [0, DAY, 2 * DAY])
    assert_allclose(time.offsets("2001-03-01"), [days * DAY])
    assert_allclose(time.offsets(np.datetime64("2001-03-01T06")), [days * DAY + 6 * HOUR])
    assert type(time.labels("2001-03-01")[0]) is type(dates[0])


def test_centuries_do_not_overflow():
    time = find_time(series(np.array(["1700-01-01", "2200-01-01"], "M8[ns]")), "v")
    assert time.values[1] / DAY == 182621


def test_numbers_with_and_without_units():
    hours = find_time(series(np.float32([0, 1, 2]), units="hours"), "v")
    assert hours.in_seconds and hours.labels("90min") == 1.5
    assert_allclose(hours.offsets([0.5]), [1800])
    steps = find_time(series([0, 6], "timestep"), "v")
    assert not steps.in_seconds and steps.values.tolist() == [0, 6]


@pytest.mark.parametrize(
    "values, units",
    [([0.0, 1.5], "days since 2000-01-31"), ([20000131.0, 20000201.5], "day as %Y%m%d.%f")],
)
def test_undecoded_dates(values, units):
    time = find_time(series(values, units=units), "v")
    assert_allclose(np.diff(time.values), 1.5 * DAY)
    assert_allclose(time.labels("2000-02-01 12:00"), values[1], rtol=0, atol=1e-6)


def test_wrf_text_times():
    time = find_time(wrf(), "T2")
    assert time.dim == "Time"
    assert_allclose(time.values / HOUR, [0, 3, 6])


def test_forecasts_need_a_choice_only_when_both_axes_vary():
    steps = pd.to_timedelta([0, 6, 12], "h")
    ds = xr.Dataset({"v": (("time", "step"), np.zeros((2, 3)))}, {"time": DATES[:2], "step": steps})
    ds.coords["valid_time"] = ds.time + ds.step
    with pytest.raises(ValueError, match=r"'time', 'step'.*coords="):
        find_time(ds, "v")
    assert find_time(ds, "v", {"time": "step"}).dim == find_time(ds.isel(time=[0]), "v").dim
    one_run = find_time(ds.isel(time=0), "v")
    assert one_run.offsets("3h") == one_run.offsets("2020-01-02 03:00") == 3 * HOUR


@pytest.mark.parametrize("times", [3, "soon", [], ["NaT"]])
def test_bad_times_are_refused(times):
    with pytest.raises(ValueError, match="times="):
        find_time(series(DATES), "v").offsets(times)


def test_no_time_and_missing_times():
    with pytest.raises(ValueError, match="no time dimension"):
        find_time(regular().assign_coords(time=DATES[0]), "t")
    with pytest.raises(ValueError, match="missing times"):
        find_time(series(DATES.insert(1, pd.NaT)), "v")


@pytest.mark.parametrize("text", ["1h", "6H", "30min", "1440min", "12:00", "March"])
def test_a_frequency_or_a_time_of_day_is_not_taken_for_a_date(text):
    with pytest.raises(ValueError, match=r"not a date with its year.*date_range"):
        find_time(series(DATES), "v").labels(text)


@pytest.mark.parametrize("text", ["2020", "20200101", "1 Jan 2020", "20200101T0000Z", "2020 Jan"])
def test_a_date_may_be_written_in_many_ways(text):
    assert find_time(series(DATES), "v").labels(text) == np.datetime64("2020-01-01")
