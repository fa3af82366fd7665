"""Days, years and windows come from the calendar. A background stands in for the plumes, so nothing is compiled."""

import time
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxplume as jp
from jaxplume.physics.stamps import Clock, Stamp
from jaxplume.reporting.windows import windows_of
from tests.support.devices import plumes_from

HOUR = pd.Timedelta("1h")


def next_to_nothing(job, hours):
    return np.full((len(hours), len(job.receptors), 1), 1e-20, np.float32)


def reported(series, receptors=None, clock=None, **options):
    """What a run reports if its hours have the values of this `series`, whose index has their ends."""
    stamps = tuple(map(Stamp.ending, series.index.to_pydatetime()))
    met = jp.Weather(np.full(len(series), 3.0), 270.0, 10.0, 0.3, 100.0, 0.1, stamps=stamps, clock=clock)
    site = jp.Points(0.0, 0.0, 2.0, 0.1), receptors or jp.Receptors(30.0, 0.0, 1.5), met
    with (
        plumes_from(next_to_nothing),
        mock.patch("jaxplume.job.job.unsettled_periods", return_value=np.zeros(len(series), bool)),
    ):
        return jp.run(*site, **{"average": "period", "background": series.to_numpy(), "progress": False} | options)


def hours_between(first, last):
    ends = pd.date_range(first, last, freq="h")
    return pd.Series(np.random.default_rng(5).uniform(10, 50, len(ends)), ends)


def design_values(series, *years):
    """The second-highest daily mean and daily peak, averaged over `years`, which are pairs of dates."""
    days = series.groupby((series.index - HOUR).floor("D"))
    both = pd.DataFrame({"day": days.sum() / days.count().clip(lower=18), "hour": days.max()})
    return np.mean([np.sort(both.loc[first:last], axis=0)[-2] for first, last in years], axis=0)


def assert_design_values(series, *years):
    found = reported(series, design_ranks=[2])
    both = found.total_design_day.item(), found.total_design_hour.item()
    np.testing.assert_allclose(both, design_values(series, *years), rtol=1e-6)
    return found


@pytest.mark.parametrize(
    ("first", "last", "years"),
    [
        ("2018-12-31 17:00", "2020-12-31 16:00", [("2019", "2019"), ("2020", "2020")]),
        ("2019-01-01 10:00", "2020-01-01 09:00", [("2019", "2019")]),
        ("2019-07-01 00:00", "2020-06-30 23:00", [("2019-07-01", "2020-06-30")]),
    ],
)
def test_a_download_that_is_shifted_by_some_hours_has_whole_years(first, last, years):
    series = hours_between(first, last)
    series.iloc[[0, -1]] = 900
    assert_design_values(series, *years)


def test_hours_with_no_row_are_missing_in_design_values():
    series = hours_between("2021-01-01 01:00", "2022-01-01 00:00")
    series["2021-05-03 01:00":"2021-05-05 00:00"] += np.repeat([300, 100], 24)
    series["2021-08-09 01:00":"2021-08-09 06:00"] += 800
    absent = ["2021-05-04 00:00", *pd.date_range("2021-08-09 07:00", "2021-08-09 23:00", freq="h")]
    assert_design_values(series.drop(pd.to_datetime(absent)), ("2021", "2021"))


def test_years_that_are_not_whole_are_left_out_of_design_values():
    series = hours_between("2018-10-01 01:00", "2022-01-01 00:00")
    series = series.drop(series["2020-02":"2020-11"].index)
    with pytest.warns(jp.InputWarning, match="start on 2019-01-01, 2021-01-01. They leave out 3,696 usable hours"):
        assert_design_values(series, ("2019", "2019"), ("2021", "2021"))
    with pytest.raises(jp.InputError, match=r"need whole years.*from 2018-10-01 to 2019-08-31.*`ranks`"):
        reported(series[:"2019-08"], design_ranks=[2])


@pytest.mark.parametrize(("last", "years"), [("2019-12-31 19:00", None), ("2020-01-20 00:00", [2019, 2020])])
def test_a_few_hours_before_new_year_make_no_year(last, years):
    series = hours_between("2018-12-31 20:00", last)
    series.iloc[:5] = 900
    found = reported(series, hour_limits=[45])
    assert found.total_hours_over.item() == (series > 45).sum()
    if years is None:
        assert "year" not in found.dims
        assert "_by_year" not in found.attrs.get("notes", "")
    else:
        each = series[5:].groupby((series.index[5:] - HOUR).year)
        assert found.year.values.tolist() == years
        np.testing.assert_allclose(found.total_by_year[:, 0], each.mean(), rtol=1e-6)
        np.testing.assert_array_equal(found.hours_used_by_year, each.count())


def test_the_mean_of_a_month_that_the_weather_only_touches_gets_a_warning():
    series = hours_between("2021-02-28 22:00", "2021-04-01 00:00")
    with pytest.warns(jp.InputWarning, match="only 3 hours of the month that starts on 2021-02-01.*`capture` 0.75"):
        reported(series, average="month")
    with pytest.warns(jp.InputWarning, match="1 of 2 means"):
        found = reported(series, average="month", capture=0.75)
    np.testing.assert_allclose(found.total[:, 0], [np.nan, series[3:].mean()], rtol=1e-6)


def test_the_summary_gives_the_rank_of_each_percentile():
    series = hours_between("2020-01-01 01:00", "2021-01-01 00:00")
    found = reported(series, percentiles=[99.79, 99.8])
    np.testing.assert_allclose(found.total_percentile[:, 0], np.sort(series)[[-19, -18]], rtol=1e-6)
    assert "8,784 usable hours, a percentile's rank from the highest is 19 for 99.79, 18 for 99.8" in found.notes


def cohort_file(folder, windows):
    rows = "".join(f"30,0,1.5,{start},{end}\n" for start, end in windows)
    (folder / "cohort.csv").write_text(f"x,y,z,start,end\n{rows}")
    return jp.read_receptors(folder / "cohort.csv")


def cohort(starts, ends):
    return jp.Receptors(np.full(len(starts), 30.0), 0.0, 1.5, columns={"start": starts, "end": ends})


def test_a_window_has_the_hours_that_it_touches(tmp_path):
    series = hours_between("2022-03-01 01:00", "2022-03-04 00:00")
    rows = {
        ("02.03.2022", "02.03.2022"): np.s_[24:48],
        ("02.03.2022 00:00", "02.03.2022 24:00"): np.s_[24:48],
        ("2022-03-01 07:00", "2022-03-01 09:00"): np.s_[7:9],
        ("2022-03-01 07:30", "2022-03-01 23:59"): np.s_[7:24],
        ("2022-03-02 22:00", "2022-03-03 00:00"): np.s_[46:48],
        ("2022-03-02 22:00", "2022-03-03"): np.s_[46:72],
    }
    found = reported(series, cohort_file(tmp_path, rows), average="window", capture=1.0)
    np.testing.assert_allclose(found.total[0], [series[hours].mean() for hours in rows.values()], rtol=1e-6)
    assert found.hours_used.values.tolist() == [[24, 24, 2, 17, 2, 26]]


def hours_of(receptors, clock=None):
    return windows_of(receptors, clock, "window")[:, 0].astype(str).tolist()


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        (["2020-02"], ["2020-02"], ["2020-02-01T00", "2020-03-01T00"]),
        ([2016], [2018], ["2016-01-01T00", "2019-01-01T00"]),
        (np.array(["2019-11"], "M8[M]"), np.array(["2019"], "M8[Y]"), ["2019-11-01T00", "2020-01-01T00"]),
        (pd.to_datetime(["2020-05-06"]), pd.to_datetime(["2020-05-07"]), ["2020-05-06T00", "2020-05-08T00"]),
        ([pd.Timestamp("2020-05-06 06:00")], ["2020-05-06T24:00"], ["2020-05-06T06", "2020-05-07T00"]),
        (["2020-05-06"], ["9999-12-30"], ["2020-05-06T00", "9999-12-31T00"]),
    ],
)
def test_windows_in_python(start, end, expected):
    assert hours_of(cohort(start, end)) == expected


def test_times_of_day_are_on_the_users_clock(tmp_path):
    berlin = Clock("Europe/Berlin", 1.0)
    assert hours_of(cohort(["2022-07-04 09:00"], ["2022-12-04 09:00"]), berlin) == ["2022-07-04T08", "2022-12-04T09"]
    stated = cohort_file(tmp_path, [("2022-07-04 09:00-04:00", "2022-07-04T15:00Z")])
    assert hours_of(stated, berlin) == ["2022-07-04T14", "2022-07-04T16"]
    with pytest.raises(jp.InputError, match=r"offset from UTC.*time_zone"):
        hours_of(stated)


def test_ends_at_midnight_beside_starts_with_times_get_a_warning(tmp_path):
    with pytest.warns(jp.InputWarning, match="write midnight as 24:00"):
        hours_of(cohort_file(tmp_path, [("2022-07-04 18:00", "2022-07-05 00:00")]))
    cured = cohort_file(tmp_path, [("2022-07-04 18:00", "2022-07-04 24:00")])
    assert hours_of(cured) == ["2022-07-04T18", "2022-07-05T00"]


@pytest.mark.parametrize("end", [20220704, "2022-07-04 24:30", "2022-02-30", np.datetime64("NaT", "D"), "2021"])
def test_what_is_no_window_is_refused(end):
    with pytest.raises(jp.InputError, match=r"end.*Give"):
        hours_of(cohort(["2022-01-01"], [end]))


def test_a_cohort_is_read_in_about_the_time_of_its_numbers(tmp_path):
    days = np.datetime64("2015-01-01") + np.arange(20_000) % 1000 * np.timedelta64(1, "D")
    table = pd.DataFrame({"x": np.arange(len(days)), "y": 0, "z": 1.5})

    def seconds(**columns):
        table.assign(**columns).to_csv(tmp_path / "cohort.csv", index=False)
        start = time.process_time()
        jp.read_receptors(tmp_path / "cohort.csv")
        return time.process_time() - start

    assert seconds(start=days, end=days, **dict.fromkeys("abcd", 7)) < 5 * seconds()
