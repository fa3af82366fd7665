"""Layers and coordinate systems in, and GIS files out. pyproj's geodesics and GDAL are the references."""

import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import jaxplume as jp
from tests.support.sites import ROADS, period_mean, write_site

LONGITUDE, LATITUDE = -84.33, 33.83
LINES = [[(0, -400), (0, 400), (300, 900)], [(-500, 100), (600, 160)]]
SYSTEMS = {"feet": "EPSG:2240", "utm": "EPSG:32616", "degrees": "EPSG:4326", "mercator": "EPSG:3857"}
TRAFFIC = {
    "columns": {"traffic": "AADT", "group": "kind"},
    "values": {"emission_factor": 0.5, "height": 1, "sigma_z0": 2},
    "emission_unit": "g/km",
    "traffic_per": "day",
}
OPTIONS = "--column traffic=AADT --value emission_factor=0.5,height=1,sigma_z0=2 --emission-unit g/km --traffic-per day"
JOB = ["--sources", "roads.gpkg", "--met", "met.csv", *OPTIONS.split(), "--receptor-height", 1.5]


def on_map(points, crs):
    """From true metres east and north."""
    east, north = np.array(points, float).T
    start = np.full((2, len(east)), [[LONGITUDE], [LATITUDE]])
    degrees = pyproj.Geod(ellps="WGS84").fwd(*start, np.degrees(np.arctan2(east, north)), np.hypot(east, north))[:2]
    return np.transpose(pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(*degrees))


def write_layer(path, crs, shapes=None, **fields):
    shapes = [shapely.LineString(on_map(line, crs)) for line in LINES] if shapes is None else shapes
    fields = fields or {"AADT": np.array([172_800, 69_120]), "kind": np.array(["main", "side"], object)}
    kind = shapes[0].geom_type + " Z" * shapes[0].has_z
    pyogrio.raw.write(path, shapely.to_wkb(shapes), list(fields.values()), list(fields), crs=crs, geometry_type=kind)
    return path


@pytest.mark.parametrize(
    ("roads", "homes", "ending"),
    [("feet", "feet", "shp"), ("utm", "degrees", "gpkg"), ("degrees", "utm", "geojson"), ("mercator", "feet", "gpkg")],
)
def test_every_system_gives_the_result_of_true_metres(roads, homes, ending, tmp_path):
    plain, receptors, met = write_site(ROADS, folder=tmp_path)
    np.savetxt(tmp_path / "h.csv", on_map(np.c_[receptors.x, receptors.y], SYSTEMS[homes]), "%.10f", ",", header="x,y")
    sources = jp.read_sources(write_layer(tmp_path / f"r.{ending}", SYSTEMS[roads]), **TRAFFIC)
    placed = jp.read_receptors(tmp_path / "h.csv", crs=SYSTEMS[homes], height=1.5)
    np.testing.assert_allclose(sources.emission, plain.emission)
    expected = period_mean(plain, receptors, met, method="exact")
    np.testing.assert_allclose(period_mean(sources, placed, met, method="exact"), expected, rtol=1e-3)


def test_parts_are_not_joined_and_a_third_coordinate_can_be_the_height(tmp_path):
    parts = shapely.MultiLineString([[(5e5, 4e6, 1), (5e5, 4e6 + 100, 3)], [(5e5 + 50, 4e6, 2), (5e5 + 90, 4e6, 2)]])
    path = write_layer(tmp_path / "r.gpkg", "EPSG:32616", [parts], emission=np.array([3.6]))
    options = {"emission_unit": "kg/km/h", "values": {"sigma_z0": 2}}
    roads = jp.read_sources(path, columns={"height": "geometry_z"}, **options)
    np.testing.assert_allclose(
        np.hypot(roads.x2 - roads.x1, roads.y2 - roads.y1), np.array([100, 40]) / 0.9996, rtol=1e-6
    )
    np.testing.assert_allclose([roads.height, roads.height2, roads.emission], [[1, 2], [3, 2], [1e-3, 1e-3]])
    with pytest.warns(jp.InputWarning, match="third coordinate is not used"):
        jp.read_sources(path, **options | {"values": {"sigma_z0": 2, "height": 1}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emission_unit": None}, "has no unit"),
        ({"emission_unit": "m/s"}, "no unit of emission"),
        ({"traffic_per": None}, "over what time"),
        ({"columns": {"traffic": "DTV"}}, "no column 'DTV'. The file has 'AADT', 'kind'"),
        ({"columns": {"traffic": "kind"}}, "feature 1, column kind: 'main' is no number"),
        ({"values": {"emission_factor": 1}}, "lacks height, sigma_z0"),
    ],
)
def test_nothing_is_guessed(change, message, tmp_path):
    with pytest.raises(jp.InputError, match=message):
        jp.read_sources(write_layer(tmp_path / "r.gpkg", "EPSG:2240"), **TRAFFIC | change)


@pytest.mark.parametrize("ending", ["shp", "dbf", "gpkg", "geojson"])
def test_a_truncated_layer_is_refused(ending, tmp_path):
    path, cut = write_layer(tmp_path / f"r.{ending.replace('dbf', 'shp')}", "EPSG:4326"), tmp_path / f"r.{ending}"
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size * 3 // 4])
    with pytest.raises(jp.InputError, match=path.name):
        jp.read_sources(path, **TRAFFIC)


@pytest.mark.parametrize("homes", ["11.1,46.2,1.5\n11.3,46.4,1.5", "5,40,1.5\n15,50,1.5"], ids=["small", "far"])
def test_degrees_are_not_taken_for_metres(homes, command):
    write_site("group,x,y,height,emission\na,25000,0,1,1\n")
    Path("homes.csv").write_text(f"x,y,z\n{homes}\n")
    words = ["run", "--sources", "sources.csv", "--receptors", "homes.csv", "--met", "met.csv", "--out", "c.nc"]
    assert "homes.csv: the coordinates look like degrees" in command(*words).err
    assert command(*words, "--metres").status == 0


def test_a_grid_is_dense_along_the_roads_and_has_a_limit():
    road = jp.Roads(0.0, 0.0, 1000.0, 0.0, 1.0, 2.0, 1e-3)
    assert len(jp.receptor_grid(road, 100, height=1.5)) == 21 * 11
    dense = jp.receptor_grid(road, 100, height=1.5, near_sources=25)
    assert set(dense.y[dense.x == 500]) == {*range(-500, 501, 100), *range(-200, 201, 50), *range(-100, 101, 25)}
    with pytest.raises(jp.InputError, match="the limit is 16,777,216"):
        jp.receptor_grid(road, 0.001, height=1.5)


@pytest.mark.parametrize(("system", "grid"), [("feet", []), ("degrees", ["--grid-near-sources", 150])])
def test_gdal_finds_each_value_in_its_place(system, grid, command):
    met, crs = write_site()[2], SYSTEMS[system]
    write_layer("roads.gpkg", crs)
    outputs = ["--out", "c.tif", "--out", "c.gpkg", "--out", "c.nc", "--average", "period"]
    assert command("run", *JOB, "--grid", 300, "--grid-margin", 100, *grid, *outputs).status == 0
    meta, _, shapes, fields = pyogrio.raw.read("c.gpkg", columns=["concentration"])
    places, result = shapely.get_coordinates(shapely.from_wkb(shapes)), xr.load_dataset("c.nc")
    with rasterio.open("c.tif") as image:
        assert image.crs.to_string() == meta["crs"] == crs == pyproj.CRS.from_cf(result.crs.attrs).to_string()
        np.testing.assert_allclose([pixel[0] for pixel in image.sample(places)], fields[0], rtol=1e-5)
    np.testing.assert_allclose(np.c_[result.x, result.y], places)
    np.savetxt("h.csv", places[::7], "%.10f", ",", header="x,y")
    again = jp.read_sources("roads.gpkg", **TRAFFIC), jp.read_receptors("h.csv", crs=crs, height=1.5), met
    np.testing.assert_allclose(period_mean(*again), fields[0][::7], rtol=2e-3)


def test_check_lists_every_fault_of_every_file(command):
    write_site()
    Path("sources.csv").write_text("group,x,y,height,emission\na,0,0,high,1\nb,9,0,1,-1\n")
    Path("homes.csv").write_text("x,y,z\n50,0,\n70,0\n")
    done = command("check", "--sources", "sources.csv", "--receptors", "homes.csv", "--met", "met.csv")
    assert (done.status, Path("jaxplume-check.png").exists()) == (1, True)
    for place in ("2, column height", "3, column emission", "2, column z", "3, column z", "4 faults"):
        assert place in done.err


def test_a_missing_extra_is_named(tmp_path):
    code = (
        "import sys; sys.modules['pyproj'] = None; import jaxplume; jaxplume.read_receptors('h.csv', crs='EPSG:4326')"
    )
    (tmp_path / "h.csv").write_text("x,y,z\n11,46,1\n")
    assert "[gis]" in subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stderr


def test_geoparquet_and_an_emission_for_each_whole_road(tmp_path):
    frame = geopandas.read_file(write_layer(tmp_path / "r.gpkg", "EPSG:2240"))
    frame.to_parquet(tmp_path / "r.parquet")
    options = {"columns": {"emission": "AADT [g/day]"}, "values": {"height": 1, "sigma_z0": 2}}
    roads = jp.read_sources(tmp_path / "r.parquet", **options)
    np.testing.assert_allclose(roads.emission, np.array([2, 2, 0.8]) / [1383.095, 1383.095, 1101.635], rtol=1e-5)


def test_polygons_are_no_roads(tmp_path):
    path = write_layer(tmp_path / "r.gpkg", "EPSG:2240", [shapely.box(0, 0, 9, 9)] * 2)
    with pytest.raises(jp.InputError, match="feature 1, column emission_factor: 'g/km' is no unit of emission"):
        jp.read_sources(path, **TRAFFIC)


@pytest.mark.filterwarnings("ignore:Normalized/laundered")
def test_a_shapefile_cuts_names_to_ten_letters(tmp_path):
    fields = {"height": 20.0, "emission": 1.0, "exit_temperature": 400.0, "exit_velocity": 9.0}
    fields = {name: np.array([value]) for name, value in fields.items()}
    path = write_layer(tmp_path / "s.shp", "EPSG:32616", [shapely.Point(5e5, 4e6)], **fields)
    stack = jp.read_sources(path, emission_unit="g/s")
    assert (stack.exit_temperature, stack.exit_velocity) == (400, 9)
