"""The campaign format, arcs of samplers and towers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibrate
import jaxplume as jp
from calibrate.campaigns.reading import data_folder
from calibrate.campaigns.tower import fit_tower
from tests.support import oracle
from tests.support.campaigns import write_samplers

RUNS = (
    "run,release,height,emission,roughness,wind_speed,wind_direction,wind_height,friction_velocity,obukhov_length,"
    "line_length,line_heading\np,point,1,2,0.1,3,200,10,0.3,40,,\nl,line,1,0.5,0.1,3,250,10,0.3,-40,300,30\n"
)
HEADER = "run,quantity,distance,bearing,x,y,z,value,detection_limit\n"
PEAK = HEADER + "p,peak,100,,,,1.5,0.01,\n"


@pytest.fixture
def campaign(tmp_path):
    def write(observations, runs=RUNS, towers=None):
        for name, text in (("runs", runs), ("observations", observations), ("towers", towers)):
            if text:
                (tmp_path / f"{name}.csv").write_text(text)
        return calibrate.read_campaign(tmp_path)

    return write


def arc(bearings, values):
    return HEADER + "".join(f"p,arc_sampler,200,{b % 360},,,1.5,{v},\n" for b, v in zip(bearings, values, strict=True))


def test_the_embedded_tables_hold_645_observations():
    grass, falls = (calibrate.read_campaign(name) for name in ("prairie-grass", "idaho-falls"))
    assert dict(grass.observations.quantity.value_counts()) == {"peak": 212, "crosswind_integral": 151, "sigma_y": 70}
    assert (len(falls.observations), len(falls.runs), falls.runs.cluster.nunique(), len(grass.runs)) == (212, 31, 4, 44)


def test_every_quantity_is_predicted_as_the_oracle_does(campaign):
    rows = "p,crosswind_integral,100,,,,1.5,1,\np,sigma_y,100,,,,1.5,4,\np,concentration,80,25,,,2,1,\n"
    places = [(40, -10), (-30, 5), (0.3, 0), (100, 200)]
    rows += "".join(f"l,concentration,,,{x},{y},1.5,1,\n" for x, y in places)
    table = calibrate.predict(jp.NearSurface(), campaign(PEAK + rows))
    point, line = table.iloc[0].to_dict(), table.iloc[-1].to_dict()
    wind, sigma_z, sigma_y, _ = oracle.state(point, 100, 1, 0)
    link = [[-75, -150 * np.cos(np.pi / 6), 1, 75, 150 * np.cos(np.pi / 6), 1, 0, 0]]
    expected = [
        oracle.point(point, 100, 0, 1.5, 1, 0),
        (oracle.gauss(0.5, sigma_z) + oracle.gauss(2.5, sigma_z)) / wind,
        sigma_y,
        oracle.point(point, 80 * np.cos(np.radians(5)), 80 * np.sin(np.radians(5)), 2, 1, 0),
        *(oracle.network_integral(line, link, 1.0, (x, y, 1.5)) for x, y in places),
    ]
    np.testing.assert_allclose(table.predicted, expected, rtol=2e-4)
    assert list(table.observed[:5]) == [0.005, 0.5, 4, 0.5, 2]


def test_zeros_gaps_and_values_below_detection_are_kept_apart(campaign):
    cells = ["0,", ",", "NA,", "<0.1,", "0.05,0.1", "-0.01,0.1", "0.2,0.1"]
    table = campaign(HEADER + "".join(f"p,peak,100,,,,1.5,{cell}\n" for cell in cells)).observations
    assert list(table.status) == ["zero", "gap", "gap", *["below detection"] * 3, "used"]


@given(centre=st.integers(0, 359), sigma=st.floats(3, 20), whole_ring=st.booleans())
def test_a_gaussian_arc_gives_its_own_moments(campaign, centre, sigma, whole_ring):
    offsets = np.random.default_rng(0).permutation(np.arange(-180, 180, 2) if whole_ring else np.arange(-120, 121, 2))
    table = campaign(arc(centre + offsets, 5 * np.exp(-((offsets / sigma) ** 2) / 2))).observations
    metres = 200 * np.radians(sigma)
    np.testing.assert_allclose(table.value, [5, 5 * np.sqrt(2 * np.pi) * metres, metres], rtol=1e-5)
    assert set(table.status) == {"used"}


@pytest.mark.parametrize(
    ("values", "statuses"),
    [
        ([0, 2, 5, 4, 3], ["used", "the arc cuts the plume", "the arc cuts the plume"]),
        ([0, 1, 2, 4, 5], ["the arc cuts the plume"] * 3),
        ([0, 0, 5, 0, 0], ["too few samplers in the plume"] * 3),
        ([""] * 5, ["too few samplers in the plume"] * 3),
    ],
)
def test_an_arc_that_misses_part_of_the_plume_is_flagged(values, statuses, campaign):
    assert list(campaign(arc(range(5), values)).observations.status) == statuses


def test_a_gap_in_an_arc_is_bridged_and_counted(campaign):
    read = campaign(arc(range(6), ["<1", 2, "", 2, 2, 0]))
    assert read.observations.value[1] == pytest.approx(8 * 200 * np.radians(1))
    assert "1 are zero and 1 below detection, and count as 0. Gaps (1)" in read.notes[0]


def profile(ustar, length, z):
    h = z - 0.05
    heat = oracle.psi(h / length) if length > 0 else 2 * np.log((1 + np.sqrt(1 - 16 * h / length)) / 2)
    wind = ustar / 0.4 * (np.log(h / 0.01) - oracle.psi(h / length) + oracle.psi(0.01 / length))
    temperature = ustar**2 * 290 / (0.4 * 9.81 * length) / 0.4 * (np.log(h) - heat) - 0.0098 * z
    return wind, temperature - temperature.mean() + 290


@given(ustar=st.floats(0.1, 0.6), length=st.floats(8, 500), sign=st.sampled_from([-1, 1]))
def test_a_tower_gives_back_its_fluxes(ustar, length, sign):
    z = np.array([0.5, 1, 2, 4, 8])
    wind, temperature = profile(ustar, sign * length, z)
    expected = {"friction_velocity": ustar, "obukhov_length": sign * length, "wind_speed": wind[2], "wind_height": 2}
    assert fit_tower(z, wind, temperature, 0.01) == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*runs of the tower's")
def test_prairie_grasses_tower_is_near_its_table(campaign):
    table = pd.read_csv(data_folder() / "prairie-grass/runs.csv")
    bare = table[["run", "release", "height", "emission", "roughness"]].to_csv(index=False)
    towers = (data_folder() / "prairie-grass-towers.csv").read_text()
    fitted = campaign(PEAK.replace("p,", "7,"), bare, towers).runs
    assert (np.sign(fitted.obukhov_length) == np.sign(table.obukhov_length)).all()
    assert np.median(fitted.friction_velocity / table.friction_velocity) == pytest.approx(1.08, abs=0.03)


@pytest.mark.parametrize(
    ("observations", "runs", "message"),
    [
        (PEAK.replace("p,", "q,"), RUNS, "observations.csv, line 2, column run: 'q' is not in runs.csv"),
        (PEAK.replace("p,", "l,"), RUNS, "line 2, column quantity: 'peak' needs a point release"),
        (PEAK.replace("peak", "max"), RUNS, "line 2, column quantity: 'max' is unknown"),
        (PEAK.replace("0.01", "-9"), RUNS, "line 2, column value: '-9' is negative"),
        (PEAK.replace("100", ""), RUNS, "line 2, column distance"),
        (PEAK.replace("peak", "concentration"), RUNS, "line 2, column x"),
        (arc([0, 360], [1, 1]), RUNS, "line 3, column bearing: '0' is already on this arc"),
        (PEAK, RUNS.replace("\nl,", "\np,"), "runs.csv, line 3, column run"),
        (PEAK, RUNS.replace("0.3,40", "-9,40"), "runs.csv, line 2, column friction_velocity"),
        (PEAK, RUNS.replace("0.3,40", ","), "line 2, column friction_velocity: no fluxes"),
        (PEAK, RUNS.replace("300,30", ",30"), "runs.csv, line 3, column line_length"),
    ],
)
def test_a_bad_row_is_named(observations, runs, message, campaign):
    with pytest.raises(jp.InputError, match=message):
        campaign(observations, runs)


@pytest.mark.filterwarnings("ignore:.*runs of the tower's")
def test_raw_samplers_agree_with_the_table_on_convective_arcs(real_data, tmp_path):
    assert len(write_samplers(real_data, tmp_path)) == 23
    raw, table = (calibrate.predict(jp.NearSurface(), source) for source in (tmp_path, "prairie-grass"))
    both = raw.query("status == 'used' and stability == 'unstable'").merge(table, on=["run", "quantity", "distance"])
    ratio = (both.observed_x / both.observed_y).groupby(both.quantity)
    assert ratio.size()[["peak", "crosswind_integral"]].min() > 60
    assert (ratio.apply(lambda values: np.median(np.abs(values - 1)))[["peak", "crosswind_integral"]] < 0.05).all()
