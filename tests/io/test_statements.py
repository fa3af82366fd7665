"""What a file states is used or refused, several series never pass for one, and each message's cure works."""

import gzip
from datetime import datetime, timedelta

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxplume as jp
from jaxplume.io.models.samples import read_samples
from jaxplume.io.series.measurements import read_background, read_monitors
from jaxplume.io.series.time_factors import read_time_factors
from jaxplume.io.text import containers, table
from jaxplume.io.text.numbers import parse_number
from jaxplume.job.files import refuse_all
from jaxplume.physics.stamps import Clock
from tests.support.readers import ENDS, cure_of

pytestmark = pytest.mark.filterwarnings("ignore:.*columns are not used")

LINK = "0,0,0,500,1,2"
LINK_HEADER = "x1,y1,x2,y2,height,sigma_z0"
NO2_IN_A_PPB = 46.0055 / 24.465


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


def series(header, *rows, titles=""):
    return f"{titles}time,{header}\n" + "".join(f"{end},{row}\n" for end, row in zip(ENDS, rows, strict=True))


def background(path, heading=None, species="concentration", clock=None, pollutant=None, rows=None):
    table = jp.TableFile(path, columns=heading and {species: heading}, rows=rows)
    return read_background(table, [species], ENDS, 3, clock, pollutant)[species]


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("SO2_mg_m3", 1e3),
        ("benzene ng/m3", 1e-3),
        ("CO..mg.m.3.", 1e3),
        ("COmgm3", 1e3),
        ("NO2ppb", NO2_IN_A_PPB),
        ("Nitrogen dioxide ppm", 1e3 * NO2_IN_A_PPB),
        ("CO mg/m3 (hourly mean)", 1e3),
        ("dust_site_a", 1),
    ],
)
def test_a_unit_in_a_heading_of_any_spelling(heading, factor, saved):
    np.testing.assert_allclose(background(saved(series(heading, 1, 2, 3)), heading), factor * np.array([1, 2, 3]))


@pytest.mark.parametrize(
    ("header", "cells", "titles"),
    [
        ("value,Ma\xdfeinheit", "mg/m\xb3", ""),
        ("value,Status", "P mgm-3 (NDIR)", ""),
        ("value (running mean),UNITS", "mg/m3 SC", ""),
        ("value,", "", "All values in mg/m3\n"),
    ],
)
def test_a_unit_in_any_column_or_in_the_titles(header, cells, titles, saved):
    path = saved(series(header, *(f"{value},{cells}" for value in (0.5, 1, 2)), titles=titles))
    np.testing.assert_allclose(background(path, "value"), [500, 1000, 2000])


@pytest.mark.parametrize("heading", ["PM_t_km_a", "PM t per km per year", "PM.t.km.yr"])
def test_an_emissions_heading_states_its_unit_and_an_option_may_not_contradict_it(heading, saved):
    path = saved(f"{LINK_HEADER},{heading}\n{LINK},31.536\n")
    assert jp.read_sources(path, columns={"emission": heading}).emission == pytest.approx(1e-3)
    with pytest.raises(jp.InputError, match="the unit is given as"):
        jp.read_sources(path, columns={"emission": heading}, emission_unit="g/m/s")


@pytest.mark.parametrize("heading", ["HDV %", "% lorries", "hgv_pct"])
def test_a_small_percentage_is_no_share(heading, saved):
    path = saved(f"{LINK_HEADER},traffic,{heading}\n{LINK},3600,0.5\n")
    factors = {"emission_factor_light": 1, "emission_factor_heavy": 1}
    roads = jp.read_sources(
        path, columns={"heavy_share": heading}, values=factors, traffic_per="hour", emission_unit="g/m"
    )
    np.testing.assert_allclose(roads.emission, [0.995, 0.005])


def test_a_share_that_the_user_gives_wins_over_the_files_heavy_traffic(saved):
    path = saved(f"{LINK_HEADER},traffic,traffic_heavy\n{LINK},3600,1800\n")
    values = {"emission_factor_light": 1, "emission_factor_heavy": 1, "heavy_share": 0.25}
    with pytest.warns(jp.InputWarning, match="not used: 'traffic_heavy'"):
        roads = jp.read_sources(path, values=values, traffic_per="hour", emission_unit="g/m")
    np.testing.assert_allclose(roads.emission, [0.75, 0.25])


def test_one_value_for_all_says_that_it_replaces_a_column_beside_classes_too(saved):
    path = saved(f"{LINK_HEADER},traffic\n{LINK},3600\n")
    values = {"emission_factor_light": 1, "emission_factor_heavy": 1, "heavy_share": 0.25, "height": 4}
    with pytest.warns(jp.InputWarning, match="'height' is replaced by 4"):
        roads = jp.read_sources(path, values=values, traffic_per="hour", emission_unit="g/m")
    assert roads.height.tolist() == [4, 4]


def test_a_mixing_ratio_takes_its_gas_from_the_rows_the_job_or_the_cure(saved):
    expected = NO2_IN_A_PPB * np.array([10, 20, 30])
    named = saved(series("parameter,value,unit", "no2,0.01,ppm", "no2,0.02,ppm", "no2,0.03,ppm"))
    np.testing.assert_allclose(background(named, "value"), expected)
    with pytest.raises(jp.InputError, match="readings of NO2, and the job needs PM10"):
        background(named, "value", pollutant="PM10")
    bare = saved(series("value,unit", "0.01,ppm", "0.02,ppm", "0.03,ppm"))
    np.testing.assert_allclose(background(bare, "value", pollutant="NOx"), expected)
    cure = cure_of(lambda: background(bare, "value"), "--background-column")
    np.testing.assert_allclose(background(bare, cure["concentration"]), expected)


@pytest.mark.parametrize("heading", ["Copenhagen", "Denver CO PM10", "PM<sub>10</sub>"])
def test_a_place_in_a_heading_is_no_pollutant(heading, saved):
    np.testing.assert_array_equal(background(saved(series(heading, 1, 2, 3)), heading, pollutant="PM10"), [1, 2, 3])


@pytest.mark.parametrize(
    ("heading", "good", "bad", "titles"),
    [("validit\xe9", 1, -99, ""), ("is_valid", True, False, ""), ("Status", "V", "X", "V=Verified X=Suspect\n")],
)
def test_a_reading_that_is_flagged_is_a_gap(heading, good, bad, titles, saved):
    path = saved(series(f"concentration,{heading}", f"4,{good}", f"500,{bad}", f"6,{good}", titles=titles))
    with pytest.warns(jp.InputWarning, match="marks this as not valid"):
        np.testing.assert_array_equal(background(path), [4, np.nan, 6])


def test_a_zone_in_the_titles_is_used_unless_it_only_dates_the_file(saved):
    clock = Clock("UTC+1", 1.0)
    path = saved(series("concentration", 1, 2, 3, titles="Times are in UTC+2\n"))
    np.testing.assert_array_equal(background(path, clock=clock), [2, 3, np.nan])
    with pytest.raises(jp.InputError, match="an option says UTC"):
        read_background(jp.TableFile(path, columns={"time": "time (UTC)"}), ["concentration"], ENDS, 3, clock)
    path = saved(series("concentration", 1, 2, 3, titles="Made on 2024-01-05 at 10:30 GMT\n"))
    np.testing.assert_array_equal(background(path, clock=clock), [1, 2, 3])


def test_titles_that_say_hour_beginning(saved):
    path = saved(series("concentration", 1, 2, 3, titles="All data hour beginning\n"))
    cure = cure_of(lambda: background(path), "--background-column")
    found = read_background(jp.TableFile(path, columns=cure), ["concentration"], ENDS, 3, None)
    np.testing.assert_array_equal(found["concentration"], [np.nan, 1, 2])


@pytest.mark.parametrize(
    ("heading", "cells"), [("Pollutant", ("Benzene", "Lead")), ("stof", ("NOx", "PM2.5")), ("year", (2025, 2030))]
)
@pytest.mark.parametrize("shape", [f"{LINK_HEADER}|{LINK}", "x,y,height|0,0,1", 'wkt,height|"POINT (0 0)",1'])
def test_sources_of_several_pollutants_or_years_are_never_added_unasked(heading, cells, shape, saved):
    header, row = shape.split("|")
    path = saved(f"{header},emission,{heading}\n{row},2,{cells[0]}\n{row},6,{cells[1]}\n")
    cure = cure_of(lambda: jp.read_sources(path), "--source-rows")
    for rows, total in ((cure, 2), ({heading: cells[1]}, 6), ({heading: "mean"}, 4), ({heading: "all"}, 8)):
        assert jp.read_sources(jp.TableFile(path, rows=rows)).emission.sum() == total


@pytest.mark.parametrize(("heading", "cell"), [("PM10 (g/m/s)", ""), ("emission (g/m/s)", "PM10")])
def test_sources_of_one_pollutant_serve_no_job_for_another(heading, cell, saved):
    text = f"{LINK_HEADER},{heading},pollutant\n{LINK},0.001,{cell}\n"
    roads = jp.read_sources(saved(text), columns={"emission": heading})
    job = roads, jp.Receptors(50.0, 250.0, 1.5), jp.Weather(3.0, 270.0, 10.0, 0.3, 50.0, 0.1)
    with pytest.raises(jp.InputError, match=r"emissions of PM10, and `pollutant` is PM2\.5"):
        jp.run(*job, pollutant="PM2.5")
    with pytest.raises(jp.InputError, match="needs those of NOx"):
        jp.run(*job, no2=jp.Arm2())
    assert jp.run(*job, pollutant="pm 10").concentration.item() > 0
    other = saved(f"{LINK_HEADER},emission,pollutant\n{LINK},0.001,NOx\n", "other.csv")
    with pytest.raises(jp.InputError, match=r"PM10 in .*table.csv and NOX in .*other.csv"):
        jp.read_sources([jp.TableFile(saved(text), columns={"emission": heading}), other])


def test_a_repeated_time_names_the_column_that_tells_its_rows_apart(saved):
    rows = [f"{end},{value},{instrument}\n" for instrument, value in ((1, 5), (2, 9)) for end in ENDS]
    path = saved("time,concentration,POC\n" + "".join(rows))
    assert (background(path, rows=cure_of(lambda: background(path), "--background-rows")) == 5).all()


def test_the_cure_for_several_sheets_works_for_a_background(tmp_path):
    book = openpyxl.Workbook()
    for name, value in (("North", 7), ("South", 11)):
        sheet = book.create_sheet(name)
        for row in [("time", "concentration"), *((end, value) for end in ENDS)]:
            sheet.append(row)
    book.save(path := tmp_path / "readings.xlsx")
    assert (background(path, rows=cure_of(lambda: background(path), "--background-rows")) == 7).all()
    assert (background(path, rows={"sheet": "South"}) == 11).all()


@pytest.mark.parametrize(
    ("header", "cells", "first", "days"),
    [
        ("year", "2024", "2024-01-01", 366),
        ("year,month", "2024,Feb", "2024-02-01", 29),
        ("date", "2021-04", "2021-04-01", 30),
    ],
)
def test_a_year_or_a_month_names_all_its_hours(header, cells, first, days, saved):
    (hours,) = read_monitors(saved(f"name,{header},concentration\nkerb,{cells},40\n"), ["kerb"], None).hours
    assert (hours[0], len(hours)) == (datetime.fromisoformat(first) + timedelta(hours=1), 24 * days)


def test_excels_serial_dates(saved):
    path = saved("time,concentration\n44390.58333,1\n44390.625,2\n44390.66667,3\n")
    np.testing.assert_array_equal(background(path), [1, 2, 3])


def test_a_legend_below_the_table_is_no_row_but_a_cut_row_is(saved):
    text = series("concentration,", "1,", "2,", "3,")
    np.testing.assert_array_equal(background(saved(text + "\nSource: the town's own monitor\n")), [1, 2, 3])
    with pytest.raises(jp.InputError, match="cut off"):
        background(saved(text + "\n2021-07-13 17:0"))


def test_shares_of_a_week_get_a_warning_whose_cure_scales_them(saved):
    path = saved("weekday,factor\n" + "".join(f"{day},{20 if day < 4 else 10}\n" for day in range(1, 8)))
    with pytest.warns(jp.InputWarning, match="add up as shares do.*'share': 'factor'"):
        read_time_factors(path, ["all"], ENDS, None, None)
    tuesday = read_time_factors(jp.TableFile(path, columns={"share": "factor"}), ["all"], ENDS, None, None)
    np.testing.assert_allclose(tuesday, 7 * 0.2)


def test_shapes_are_known_by_their_cells_and_bring_their_system(saved):
    path = saved('id,form,height,sigma_z0,emission\n1,"SRID=25832;LINESTRING(5e5 53e5,500300 53e5)",1,2,0.001\n')
    roads = jp.read_sources(path)
    assert roads.frame.system.to_epsg() == 25832
    assert np.hypot(roads.x2 - roads.x1, roads.y2 - roads.y1) == pytest.approx(300, rel=1e-3)


def test_an_empty_width_is_a_thin_line_with_one_warning(saved):
    path = saved(f"{LINK_HEADER},emission,width\n" + "".join(f"{x},0,{x},50,1,2,1,{w}\n" for x, w in enumerate(" 6 ")))
    with pytest.warns(jp.InputWarning, match="2 of 3 rows.*`values`"):
        np.testing.assert_array_equal(jp.read_sources(path).width, [0, 6, 0])


def test_many_like_faults_are_listed_as_one():
    faults = [f"r.csv, line {line}, column z: 'x{line}' is no number." for line in range(2, 1002)]
    with pytest.raises(jp.InputError, match=r"2 faults.\n.*line 2,.* 999 more, such as line 3, .*\n  other$"):
        refuse_all([*faults, "other"])


@pytest.mark.parametrize("first", ["31", "school"])
def test_four_fields_with_no_header_could_be_read_in_two_ways(first, saved):
    with pytest.raises(jp.InputError, match="with no header"):
        jp.read_receptors(saved(f"{first},10,20,1.5\n", "points.txt"))
    assert jp.read_receptors(saved(f"name,x,y,z\n{first},10,20,1.5\n", "points.txt")).x == 10


def test_one_height_for_all_says_that_it_replaces_the_files(saved):
    for text in ("name,x,y,z\na,10,20,4\n", "x,y,z\n10,20,4\n"):
        with pytest.warns(jp.InputWarning, match="z'? is replaced by 1.5"):
            assert jp.read_receptors(saved(text), height=1.5).z == 1.5


def test_a_frames_numbers_keep_every_digit_and_its_faults_their_row():
    x = np.random.default_rng(0).uniform(10, 1000, 50)
    frame = pd.DataFrame({"x": x, "y": 7, "z": 1.125})
    np.testing.assert_array_equal(jp.read_receptors(frame).x, x)
    with pytest.raises(jp.InputError, match="row 3, column z: the number is missing"):
        jp.read_receptors(frame.assign(z=np.where(np.arange(50) == 3, np.nan, 2)))


@pytest.mark.parametrize("ending", [".xlsx", ".parquet", ".gpkg"])
def test_typed_numbers_are_never_parsed_and_text_beside_them_keeps_its_own_mark(ending, tmp_path, monkeypatch):
    frame = pd.DataFrame({"name": [7, np.nan, 9], "z": [1.125, 2.25, 3.5], "people": [2.125, np.nan, 4]})
    frame["share"] = ["0,5", "0,25", "1"]
    path = tmp_path / f"homes{ending}"
    if ending == ".gpkg":
        geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy([5e5] * 3, [53e5] * 3), crs=25832).to_file(path)
    else:
        getattr(frame.assign(x=100.5, y=200), "to_excel" if ending == ".xlsx" else "to_parquet")(path, index=False)
    parsed = []
    monkeypatch.setattr(table, "parse_number", lambda cell, mark: parsed.append(cell) or parse_number(cell, mark))
    homes = jp.read_receptors(path)
    assert (homes.name, homes.z.tolist()) == (("7", "", "9"), [1.125, 2.25, 3.5])
    np.testing.assert_array_equal([homes.columns["people"], homes.columns["share"]], [frame["people"], [0.5, 0.25, 1]])
    assert {*parsed} == {"0,5", "0,25", "1", ""}


@pytest.mark.parametrize("kind", ["datetime64[ns]", "date32[pyarrow]", object])
def test_a_frames_dates_are_days_of_any_type(kind):
    days = pd.Series([end.date() + timedelta(row) for row, end in enumerate(ENDS)]).astype(kind)
    homes = jp.read_receptors(pd.DataFrame({"x": 100, "y": 200, "z": 1.5, "start": days}))
    assert homes.columns["start"].astype(str).tolist() == ["2021-07-13", "2021-07-14", "2021-07-15"]


def test_samples_may_have_remarks_but_no_unknown_numbers(saved):
    with pytest.warns(jp.InputWarning, match="not used: 'remark'"):
        assert read_samples(saved("a,remark\n0.5,low\n0.7,\n"), ["a", "c"]).columns["a"].tolist() == [0.5, 0.7]
    with pytest.raises(jp.InputError, match="nothing called 'cc'"):
        read_samples(saved("a,cc\n0.5,1\n"), ["a", "c"])


def test_a_stray_cell_and_endless_empty_lines_are_refused_by_their_cause(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in (("x", "y", "z"), (10, 20, 1.5)):
        book.active.append(row)
    book.active["AB900000"] = "."
    book.save(tmp_path / "homes.xlsx")
    with pytest.raises(jp.InputError, match="the cell AB900000"):
        jp.read_receptors(tmp_path / "homes.xlsx")
    monkeypatch.setattr(containers, "MOST_LINES", 1000)
    (tmp_path / "homes.csv.gz").write_bytes(gzip.compress(b"x,y,z\n10,20,1.5" + 2000 * b"\n"))
    with pytest.raises(jp.InputError, match="over 1,000 lines"):
        jp.read_receptors(tmp_path / "homes.csv.gz")
