"""The made-up files of reference/faults. Each gives its right value, or names its cause."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr

import calibrate
import jaxplume as jp
from tests.conftest import ROOT

FAULTS = ROOT / "tests/reference/faults"
USUAL = {"--sources": "roads.*", "--receptors": "homes.*", "--met": "weather*.csv"}
TRAFFIC = "--traffic-per day --emission-unit g/km --value emission_factor=0.4,height=1.3,sigma_z0=2"
AADT = f"--column traffic=AADT {TRAFFIC}"
LEVEL = "--value height=1,sigma_z0=2"
ALL_GIVEN = "--value height=1,sigma_z0=2,emission=0.001 --emission-unit g/m/s"
FLUXES = "--met-value wind_height=10,roughness=0.1,friction_velocity=0.3,obukhov_length=100"
KNMI = f"--met knmi.txt {FLUXES} --met-column date=YYYYMMDD,time=HH,wind_direction=DD --met-column"
DEGREES = "--receptor-crs EPSG:4326"


@pytest.fixture
def case(command):
    """Runs a folder's job. Its own roads, homes and weather serve unless the `words` name others."""

    def run(folder, words="", name="run"):
        shutil.copytree(FAULTS / folder, ".", dirs_exist_ok=True)
        words = shlex.split(words)
        if Path("Line_Source_Inputs.txt").exists():
            words.append("Line_Source_Inputs.txt")
        else:
            for flag, pattern in USUAL.items():
                if flag not in words and (flag, "--grid" in words) != ("--receptors", True):
                    words += [flag, min(Path().glob(pattern), key=lambda path: path.suffix not in (".csv", ".shp"))]
        return command(name, *words, *(["--average", "period", "--out", "c.nc"] if name == "run" else []))

    return run


@pytest.mark.parametrize(
    ("folder", "words", "expected", "said"),
    [
        ("quarter-hour-series", "--background background.csv", {"total_background": 40}, "15 minutes"),
        ("quarter-hour-series", "--time-factors factors.csv", 133.58, "averaged to hours"),
        ("half-hour-weather", "--ranks 1 --hour-limits 100", {"total_highest_hour": 58.95, "total_hours_over": 0}, ""),
        ("half-hour-weather", "--background background.csv", {"total": 68.95}, "2 hours: 2 used"),
        ("ppb-in-unit-column", "--no2 arm2 --background background.csv", {"no2_background": 37.6}, "at 25 \xb0C"),
        ("unit-of-another-quantity", "--met-column 'sigma_theta=SigmaTheta (deg)'", 104.49, ""),
        ("gap-codes-in-csv", "", 106.86, "is taken as a gap.*4 hours: 2 used"),
        ("altitude-as-height", "", 0, "height reaches 760.*Every concentration from the sources is 0"),
        ("weather-in-tenths", f"{KNMI} wind_speed=FH", 17.94, "30 m/s, beside a u. of 0.3"),
        ("weather-in-tenths", f"{KNMI} 'wind_speed=FH [0.1 m/s]'", 106.86, ""),
        (
            "links-on-top-of-each-other",
            f"--receptor-crs EPSG:27700 --column traffic=all_motor_vehicles {TRAFFIC} --source-rows year=mean",
            27.21 / 3,
            "",
        ),
        ("zone-in-header-ignored", "--time-zone Europe/Berlin --background bg.csv", {"total": 151.86}, ""),
        ("weekday-one-is-sunday", "--time-factors factors.csv", 64.12, "1 is taken as Monday"),
        ("absent-hours-uncounted", "", 106.86, "72 hours: 12 used, 0 calm, 60 missing"),
        ("receptor-id-column", "", 106.86, ""),
        (
            "named-columns-read-by-position",
            "--sources line.dat --column emission=NOx --value height=0,sigma_z0=2",
            112.43,
            "",
        ),
        ("sfc-hour-00", "", 106.93, ""),
        ("sfc-saved-as-csv", "", 106.93, ""),
        ("rline-title", "", 106.93, ""),
        ("rline-repeat-count", "", 106.93, ""),
        ("rough-ground-mean", "", 483, "among the roughness elements"),
        ("on-road-square-wind", "", None, "On a link's axis: 1 receptor"),
        ("compact-timestamps", "", 106.86, "4 hours: 4 used"),
        ("date-and-hour-columns", f"{KNMI} wind_speed=FH", 106.86, "3 hours: 3 used"),
        ("date-and-hour-columns", "--met r.csv --met-column time_start=date", 106.86, "3 hours: 3 used"),
        ("date-and-hour-columns", "--met dotted.csv", 106.86, "30 minutes"),
        ("reports-off-the-hour", "--background bg.csv", {"total": 131.86}, ""),
        (
            "row-of-units",
            "--met full_output.csv --met-column 'wind_direction=wind_dir,friction_velocity=u*,obukhov_length=L' "
            "--met-value wind_height=10,roughness=0.1",
            106.86,
            "",
        ),
        (
            "spaces-and-spare-columns",
            f"--sources emissions.txt --column x1=xa,y1=ya,x2=xb,y2=yb,emission=NOx --emission-unit ug/km/h {LEVEL}",
            106.86,
            "",
        ),
        (
            "header-unit-lacks-time",
            f"--sources links.csv --column emission=NOx --emission-unit g/m/day {LEVEL}",
            106.86,
            "",
        ),
        (
            "background-as-downloaded",
            "--time-zone UTC --background long.csv --background-column time=DatetimeEnd,time_start=DatetimeBegin "
            "--background-rows Pollutant=NO2",
            {"total_background": 20},
            "4 used",
        ),
        (
            "background-as-downloaded",
            "--no2 arm2 --background openair.csv --background-column time_start=date",
            {"no2_background": 20},
            "4 used",
        ),
        ("osm-roads-with-nodes", f"{ALL_GIVEN} {DEGREES}", 106.99, "The layer has 2 points"),
        ("traffic-model-links", "--column emission=grams --emission-unit g/h", 106.86, ""),
        ("traffic-model-links", "--sources wkt.csv", 106.86, ""),
        ("links-without-traffic", f"{AADT} {DEGREES} --skip-empty", 13.58, "1 of 2 sources"),
    ],
)
def test_the_right_value(folder, words, expected, said, case):
    done = case(folder, words)
    assert done.status == 0, done.err
    assert re.search(said, done.err, re.DOTALL), done.err
    result = xr.load_dataset("c.nc")
    for name, value in (expected if isinstance(expected, dict) else {"concentration": expected}).items():
        assert value is None or result[name].item() == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    ("folder", "words", "said"),
    [
        ("unit-of-another-quantity", "--met-column 'sigma_v=SigmaTheta (deg)'", "'deg' is no unit of sigma_v"),
        (
            "units-ignored",
            "--sources traffic.csv --traffic-per hour",
            "traffic is in 'veh/day', and --traffic-per is hour",
        ),
        ("far-receptor", "", "900 km from the nearest source"),
        ("download-says-it-is-partial", f"{AADT} {DEGREES}", "partial download.* 1 of 2 features"),
        ("download-says-it-is-partial", f"--sources arcgis.geojson {AADT} {DEGREES}", "partial download"),
        ("named-columns-read-by-position", "--sources line.dat", "line 5: the header lacks height"),
        ("named-columns-read-by-position", "--sources links.txt", "line 1: the header lacks height"),
        (
            "links-on-top-of-each-other",
            f"--receptor-crs EPSG:27700 --column traffic=all_motor_vehicles {TRAFFIC}",
            "several intervals or scenarios.*--source-rows year=2019",
        ),
        ("unclosed-quote", "", "roads.csv, line 3: a quote opens here"),
        ("dotted-thousands", f"--sources roads.csv {AADT}", "'42.000' could have a decimal point or thousands"),
        ("background-as-downloaded", "--background openair.csv", "lacks concentration.*It has 'date', 'no2'"),
        ("links-without-traffic", f"{AADT} {DEGREES}", "feature 1, column AADT.*--skip-empty"),
        (
            "count-points-as-roads",
            f"--sources counts.csv --crs EPSG:27700 --column x=easting,y=northing,traffic=all_motor_vehicles {TRAFFIC}",
            "these sources are points, and 'g/km' needs lines",
        ),
        (
            "plain-weather",
            "--met-value wind_height=10,roughness=0.1",
            "Give --latitude and --longitude and --time-zone",
        ),
        ("plain-weather", "", "lacks wind_height, roughness.*--met-value wind_height"),
        ("plain-weather", "--met classes.csv", "needs more than a class of stability"),
        ("foreign-files-misnamed", "--met isc.met", "a weather file of ISC"),
        ("foreign-files-misnamed", "--met aermod.inp", "an input file of AERMOD"),
        ("compact-timestamps", "--method fast --method exact", "--method is given twice"),
        ("compact-timestamps", "--sources roads.csv --sources ./roads.csv", "this file is given twice"),
    ],
)
def test_the_cause_is_named(folder, words, said, case):
    done = case(folder, words)
    assert (done.status, Path("c.nc").exists()) == (1, False)
    assert re.search(said, done.err, re.DOTALL), done.err


def test_thousands_beside_a_decimal_comma(case):
    assert "7.64 t a year" in case("dotted-thousands", f"--sources roads-with-comma.csv {AADT}", "check").out


def test_limits_go_by_calendar_year(case):
    words = "--met 2023.csv --met 2024.csv --no2 arm2 --background 18 --ranks 19,30 --hour-limits 200 --percentiles 50"
    assert "variables that end in _by_year" in case("limits-over-years", f"{words} --out c.csv").err
    both = xr.load_dataset("c.nc")
    assert (both.no2_hours_over.max(), list(both.no2_hours_over_by_year.max("receptor")[:, 0])) == (24, [12, 12])
    assert "no2_hours_over_by_year_2024_200" in Path("c.csv").read_text()
    site = jp.read_sources("roads.csv"), jp.read_receptors("homes.csv")
    for year in (2023, 2024):
        own = jp.run(*site, jp.read_met(f"{year}.csv"), no2=jp.Arm2(), background=18).no2.to_numpy()
        found = both.sel(year=year)
        np.testing.assert_allclose(found.no2_by_year, own.mean(axis=0), rtol=1e-5)
        np.testing.assert_allclose(found.no2_percentile_by_year[0], np.sort(own, axis=0)[11], rtol=1e-5)
        np.testing.assert_allclose(found.no2_highest_hour_by_year, [np.sort(own, axis=0)[-19], [np.nan] * 4], rtol=1e-5)


def test_several_files_of_sources_and_receptors_are_joined(case):
    Path("more.csv").write_text("group,x1,y1,x2,y2,height,height2,sigma_z0,emission\nb,50000,0,50100,0,1,3,2,0.002\n")
    assert case("compact-timestamps", "--sources roads.csv --sources more.csv", "check").out.startswith("2 links in 2")
    roads = jp.read_sources(["roads.csv", "more.csv"])
    assert (list(roads.x2 + roads.origin[0]), list(roads.height2), roads.group) == ([0, 50100], [1, 3], ("all", "b"))
    assert jp.read_receptors(["homes.csv", {"x": [5], "y": [70], "z": [2]}]).name == ("A", "")


def test_after_2049_comes_2050():
    assert [stamp.end.year for stamp in jp.read_met(FAULTS / "year-2050/met.sfc").stamps] == [2049, 2050, 2050, 2050]


@pytest.mark.parametrize("name", ["feet.csv", "feet.geojson"])
def test_feet_are_converted(name):
    assert jp.read_sources(FAULTS / "units-ignored" / name).height == pytest.approx(6.096)


def test_a_stray_row_of_a_tower_is_named():
    with pytest.raises(jp.InputError, match=r"towers\.csv, line 2, column run: 'Three' is not in runs\.csv"):
        calibrate.read_campaign(FAULTS / "towers-unknown-run")


def test_points_of_one_system_keep_their_distance_across_a_jump_of_the_datum():
    roads = jp.read_sources(FAULTS / "datum-jump/roads.csv", crs="EPSG:26717")
    roads, homes = jp.on_one_plane(roads, jp.read_receptors(FAULTS / "datum-jump/homes.csv", crs="EPSG:26717"))
    middle = (roads.x1 + roads.x2) / 2, (roads.y1 + roads.y2) / 2
    np.testing.assert_allclose(np.hypot(homes.x - middle[0], homes.y - middle[1]), 20, atol=0.01)


@pytest.mark.filterwarnings("ignore:You will likely lose")
@pytest.mark.parametrize(("code", "x", "y"), [(27700, 430000, 436000), (27572, 600000, 2428000), (25832, 5e5, 53e5)])
def test_a_shift_of_datum_is_made_or_refused_and_never_guessed(code, x, y):
    longitude, latitude = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(x, y)
    homes = jp.read_receptors({"x": [longitude], "y": [latitude], "z": [1]}, crs="EPSG:4326")

    def gap(crs):
        stack, there = jp.on_one_plane(
            jp.read_sources({"x": [x], "y": [y], "height": 1, "emission": 1}, crs=crs), homes
        )
        return np.hypot(stack.x - there.x, stack.y - there.y)

    assert gap(f"EPSG:{code}") < 0.01
    if code == 25832:
        assert gap(pyproj.CRS(code).to_proj4()) < 0.01
    else:
        with pytest.raises(jp.InputError, match="Give each system by its EPSG code"):
            gap(pyproj.CRS(code).to_proj4())


GIVEN = {"values": {"height": 1, "sigma_z0": 2, "emission": 1e-3}, "emission_unit": "g/m/s"}


@pytest.mark.parametrize("path", sorted((FAULTS / "valid-layers").iterdir()), ids=lambda path: path.stem)
def test_a_column_that_is_not_used_cannot_fail(path, tmp_path):
    (folder := tmp_path / "roads!").mkdir()
    columns = {"group": "highway"} if "group" in path.name else {}
    roads = jp.read_sources(shutil.copy(path, folder), columns=columns, **GIVEN)
    assert len(roads) > 0
    assert roads.groups == (("primary; secondary", "a; b") if columns else ("all",))


def test_a_shapefile_in_a_code_page_and_in_an_archive(tmp_path):
    archive = shutil.make_archive(tmp_path / "roads", "zip", FAULTS / "shapefile-encoding")
    for path in (FAULTS / "shapefile-encoding/roads.shp", archive):
        assert jp.read_sources(path, encoding="cp1250", **GIVEN).groups == ("\u0141\xf3d\u017a",)


def test_systems_that_were_misjudged():
    roads = jp.read_sources(FAULTS / "geojson-epsg4/roads.geojson")
    assert roads.y2 - roads.y1 == pytest.approx(1000, rel=1e-3)
    grid = jp.receptor_grid(jp.read_sources(FAULTS / "antimeridian-grid/roads.gpkg", **GIVEN), 1000, height=1.5)
    assert 2000 < np.ptp(grid.x) < 5100


def test_briggs_needs_only_a_class(case):
    """Across a long road C = 2 q exp(-(z^2 + h^2) / 2 s^2) cosh(z h / s^2) / (sqrt(2 pi) U s), with U at 2 m."""
    assert "roughness, which is taken as 0.1 m" in case("plain-weather", "--met classes.csv --model briggs-rural").err
    spread, wind = np.hypot(2, 0.06 * 30 / np.sqrt(1.045)), 6 * np.log(15) / np.log(95)
    expected = 2e3 * np.exp(-3.25 / 2 / spread**2) * np.cosh(1.5 / spread**2) / (np.sqrt(2 * np.pi) * wind * spread)
    assert xr.load_dataset("c.nc").concentration.item() == pytest.approx(expected, rel=2e-3)


def test_adjusted_u_star_with_the_bulk_richardson_number_is_aermods():
    folder = FAULTS / "adj-u-with-bulkrn"
    site = (
        jp.read_sources(folder / "stack.csv"),
        jp.read_receptors(folder / "homes.csv"),
        jp.read_met(folder / "met.sfc"),
    )
    found = jp.run(*site, model=jp.Aermod(), method="exact").concentration.to_numpy().ravel()
    np.testing.assert_allclose(found, [0.570, 0.0427], rtol=3e-3)


def test_a_console_that_is_not_unicode_and_a_users_own_calibrate(tmp_path, monkeypatch):
    shutil.copytree(FAULTS / "stdout-code-page", tmp_path, dirs_exist_ok=True)
    (tmp_path / "calibrate.py").write_text("raise SystemExit('this must not run')")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    words = "invert --sources roads.csv --receptors homes.csv --met weather6.csv --monitors monitors.csv --out f.nc"
    done = subprocess.run([sys.executable, "-m", "jaxplume", *words.split()], cwd=tmp_path, capture_output=True)
    assert (done.returncode, (tmp_path / "f.nc").exists()) == (0, True), done.stderr
    assert b"\\u0141" in done.stdout
