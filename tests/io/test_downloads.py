"""Providers' weather with its flags, layers, stations and omissions. The plain layouts are in `test_series.py`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.downloads import DOWNLOADS
from tests.support.readers import cure_of

SITE = {"values": {"roughness": 0.1}, "latitude": 48, "longitude": 11, "time_zone": "UTC"}
FLUXES = "time,wind_speed,wind_direction,wind_height,friction_velocity,obukhov_length,roughness\n"


@pytest.fixture
def read(tmp_path):
    def read(text, rows=None, name="weather.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return jp.read_met(jp.TableFile(tmp_path / name, rows=rows), **SITE | options)

    return read


def test_ghcnh_of_any_age_with_its_flags_and_layers(read):
    names = "wind_direction|wind_speed|wind_speed_Measurement_Code|wind_speed_Quality_Code|temperature"
    rows = ["270|5.0|N-Normal|1|20|SCT:04;|BKN:07;", "270|35.0|N-Normal|3|20|CLR:00;|", "999|2.0|V-Variable|5|20||"]
    text = f"Station_ID|Year|Month|Day|Hour|Minute|{names}|sky_cover_summation_1|sky_cover_summation_2\n"
    met = read(text + "".join(f"ZZW1|2021|7|13|{hour}|53|{row}\n" for hour, row in enumerate(rows, 11)))
    assert [stamp.end.hour for stamp in met.stamps] == [12, 13, 14]
    np.testing.assert_array_equal(met.wind_speed, [5, np.nan, 2])
    np.testing.assert_array_equal(met.wind_direction, [270, 270, np.nan])
    np.testing.assert_array_equal(met.cloud_cover, [7 / 8, 0, np.nan])


@pytest.mark.parametrize(("flag", "speed"), [("s", np.nan), ("kn", np.nan), ("W", np.nan), ("A", 5), ("NA", 5)])
def test_ghcnh_names_each_failed_check_by_a_letter(flag, speed, read):
    met = read(DOWNLOADS["ghcnh"].replace("N-Normal|1", f"N-Normal|{flag}", 1))
    np.testing.assert_array_equal(met.wind_speed, [speed, 5, 5])


def test_isd_takes_the_total_then_the_sum_and_then_the_fullest_layer(read):
    def layer(oktas):
        return f"0{oktas},1,+00500,1,99,9"

    rows = [("99,03,1,99,9", "", layer(8), ""), ("", "3,99,1,+00500,1,9", layer(2), ""), ("", "", layer(6), layer(1))]
    frame = pd.DataFrame(rows, columns=["GF1", "GD2", "GA1", "GA5"])
    frame = frame.assign(DATE=[f"2021-07-13T0{hour}:00:00" for hour in range(3)], WND="270,1,N,0050,1", TMP="+0100,1")
    np.testing.assert_array_equal(8 * read(frame.to_csv(index=False)).cloud_cover, [3, 7, 6])


def test_the_mesonet_is_in_utc_unless_the_user_says_otherwise(read):
    with pytest.warns(jp.InputWarning, match=r"taken as UTC.*'time': 'valid \(UTC\+2\)'"):
        assert read(DOWNLOADS["mesonet"], time_zone="UTC+2").stamps[0].end.hour == 14
    met = read(DOWNLOADS["mesonet"], time_zone="UTC+2", columns={"time": "valid (UTC+2)"})
    assert met.stamps[0].end.hour == 12


def test_two_stations_are_refused_and_the_cure_takes_one(read):
    first = DOWNLOADS["mesonet"]
    both = first + first.partition("\n")[2].replace("ZZA", "ZZB").replace(":53", ":56").replace("270", "90")
    assert (read(both, cure_of(lambda: read(both), "--met-rows")).wind_direction == 270).all()
    assert (read(both, {"station": "ZZB"}).wind_direction == 90).all()


def test_adms_gives_its_own_height_and_turbulence_and_names_what_is_not_used(read):
    names = ["YEAR", "TDAY", "THOUR", "T0C", "U", "PHI", "CL"]
    names += ["WIND MEASUREMENT HEIGHT", "SIGMA THETA (DEGREES)", "Z0 (M)", "FR"]
    text = "VARIABLES:\n11\n" + "\n".join(names) + "\nDATA:\n2021,194,13,20,4,270,4,25,10,0.4,1\n"
    with pytest.warns(jp.InputWarning, match="not used: 'FR'"):
        met = read(text, values={})
    assert (met.wind_height, met.roughness, met.sigma_v) == (25, 0.4, pytest.approx(4 * np.radians(10)))


def test_open_meteo_with_no_units_has_its_usual_ones(read):
    text = "time,temperature_2m,wind_speed_10m,wind_direction_10m,cloud_cover\n2021-07-13T12:00,20,18,270,1\n"
    with pytest.warns(jp.InputWarning, match="wind_speed in km/h"):
        met = read(text)
    np.testing.assert_allclose([met.wind_speed, met.temperature, met.cloud_cover], [[5], [293.15], [0.01]])


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("open-meteo", "wind_direction_10m", "rain", "Open-Meteo, and it lacks wind_direction_10m"),
        ("era5", "v10", "d2m", "ERA5, and it lacks v10"),
        ("mesonet", "tmpf", "dwpf", "Mesonet.*lacks tmpf"),
    ],
)
def test_a_download_that_lacks_a_variable_is_named_with_it(kind, old, new, message, read):
    with pytest.raises(jp.InputError, match=message):
        read(DOWNLOADS[kind].replace(old, new))


def test_a_foreign_format_is_named_whatever_the_options(read):
    with pytest.raises(jp.InputError, match="ISD-Lite"):
        read("2021 07 13 12   200   100 10130   270    50     4     0 -9999\n", name="station")


def test_era5_in_files_by_variable_by_time_and_in_two_versions(tmp_path):
    times = pd.date_range("2021-07-13 10:00", periods=4, freq="h")
    fields = {"u10": [1.0, 2, 3, 4], "v10": 0.0, "t2m": 290.0, "tcc": 0.5}
    whole = pd.DataFrame(fields, times.rename("time")).to_xarray()
    late = xr.concat([whole.where(whole.time == time) for time in times[2:]], pd.Index([1, 5], name="expver"))
    parts = whole[["u10", "v10"]].isel(time=[0, 1]), whole[["t2m", "tcc"]].isel(time=[0, 1]), late.isel(time=[2, 3])
    paths = [tmp_path / f"{number}.nc" for number in range(3)]
    for part, path in zip(parts, paths, strict=True):
        part.to_netcdf(path, engine="h5netcdf")
    np.testing.assert_array_equal(jp.read_met(paths, **SITE).wind_speed, [1, 2, 3, 4])
    (whole + 1).to_netcdf(paths[2], engine="h5netcdf")
    with pytest.raises(jp.InputError, match="other values for the same hours"):
        jp.read_met(paths, **SITE)


def test_era5_in_tables_by_variable(tmp_path):
    times = pd.date_range("2021-07-13 10:00", periods=3, freq="h", name="valid_time")
    place = pd.DataFrame({"latitude": 48.0, "longitude": 11.0}, times)
    paths = [tmp_path / f"{name}.csv" for name in ("wind", "heat", "cloud")]
    place.assign(u10=[3, 6, 9], v10=[4, 8, 12]).to_csv(paths[0])
    place.assign(t2m=[290.5, 291, 292])[::-1].to_csv(paths[1], sep=";", decimal=",")
    place.assign(tcc=0.25, d2m=280, blh=750).to_csv(paths[2])
    met = jp.read_met(paths, columns={"mixing_height": "blh"}, **SITE)
    np.testing.assert_array_equal(met.mixing_height, 750)
    np.testing.assert_allclose([met.wind_speed, met.temperature], [[5, 10, 15], [290.5, 291, 292]])
    place.assign(tcc=0.25, u10=1).to_csv(paths[2])
    with pytest.raises(jp.InputError, match="other values for the same hours"):
        jp.read_met(paths, **SITE)


def test_weather_from_far_away_gives_its_distance(read):
    with pytest.warns(jp.InputWarning, match="1,112 km from the site"):
        read(DOWNLOADS["era5"], latitude=38)


def test_a_repeated_hour_counts_once_or_is_refused_but_a_change_of_clocks_is_none(read):
    def hours(*speeds, **options):
        rows = (
            f"2021-10-31 0{hour}:00,{speed},270,10,0.3,50,0.1\n"
            for hour, speed in zip((1, 2, 2, 3), speeds, strict=True)
        )
        return read(FLUXES + "".join(rows), values={}, **options).wind_speed.tolist()

    with pytest.warns(jp.InputWarning, match="repeats line 3, and counts once"):
        assert hours(1, 2, 2, 4) == [1, 2, 4]
    with pytest.raises(jp.InputError, match=r"with other values.*time_zone.*keep_repeats"):
        hours(1, 2, 3, 4)
    assert hours(1, 2, 3, 4, keep_repeats=True) == hours(1, 2, 3, 4, time_zone="Europe/Berlin") == [1, 2, 3, 4]


def test_even_two_hours_in_tens_of_degrees_get_a_warning():
    met = jp.Weather(3.0, np.array([27.0, 31]), 10.0, 0.3, 50.0, 0.1)
    with pytest.warns(jp.InputWarning, match="tens of degrees"):
        jp.run(jp.Points(0.0, 0.0, 1.0, 1.0), jp.Receptors(100.0, 0.0, 1.5), met)
