"""Scenarios, traffic by class, and each receptor's own dates and background."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.browser import opened
from tests.support.sites import INPUTS, POINTS, ROADS, write_site

COHORT = (
    "name,x,y,z,start,end,people,code,local\n"
    "kerb,8,-20,1.5,2021-07-01,2021-07-01,10,007,20\n"
    "=school,-90,60,1.5,2021-07-02,2021-07-03,200,012,30\n"
    "farm,700,-300,1.5,2021-06-30,2021-07-02,3,013,5\n"
)
NO2 = {"no2": jp.Arm2(), "background": 18, "percentiles": [90]}


@pytest.fixture
def site(command):
    sources, _, met = write_site(whole_degrees=False)
    Path("homes.csv").write_text(COHORT)
    Path("new.csv").write_text(POINTS.replace("yard,150,60", "<b>depot,-60,90"))
    return sources, jp.read_receptors("homes.csv"), met


@pytest.mark.parametrize("of", ["no2", "no2_percentile"])
def test_changes_are_the_differences_of_separate_runs(of, site):
    scenarios = {"now": site[0], "then": jp.read_sources("new.csv")}
    samples = {"a": [0.4, 0.7], "emission_yard_factor": [2.0, 0.5]}
    found = jp.compare(scenarios, *site[1:], of=of, samples=samples, weight="people", thresholds=[25], **NO2)

    def separate(a=0.57, yard=1.0):
        own = (
            each.replace(emission=each.emission * [1, by])
            for each, by in zip(scenarios.values(), (yard, 1), strict=True)
        )
        return [jp.run(each, *site[1:], model=jp.NearSurface(a), average="period", **NO2) for each in own]

    now, then = (each[of].to_numpy()[0] for each in separate())
    np.testing.assert_allclose(found.change, [0 * now, then - now], rtol=1e-3)
    np.testing.assert_allclose(found.weighted_mean, np.array([now, then]) @ [10, 200, 3] / 213, rtol=1e-5)
    np.testing.assert_array_equal(found.weight_above[:, 0], (np.array([now, then]) > 25) @ [10, 200, 3])
    groups = separate()[1].concentration[0]
    np.testing.assert_allclose(found.share[1], np.insert((groups / groups.sum("group")).data, 1, 0, axis=1), rtol=1e-5)
    for member, row in enumerate(zip(*samples.values(), strict=True)):
        now, then = (each[of].to_numpy()[0] for each in separate(*row))
        np.testing.assert_allclose(found.member_change[member, 1], then - now, rtol=1e-3)
    np.testing.assert_allclose(found.change_quantile.sel(quantile=0.5), found.member_change.mean("member"), atol=1e-4)


def test_the_command_writes_a_page_and_files(site, command):
    words = ["--scenario", "now=sources.csv", "--scenario", "<i>then=new.csv", *INPUTS[2:], "--pollutant", "PM2.5"]
    outputs = [f"--out=c.{ending}" for ending in ("nc", "html", "gpkg", "parquet", "csv")]
    assert command("compare", *words, "--weight", "people", "--limit", 25, *outputs).status == 0
    result, (text, images) = xr.load_dataset("c.nc"), opened(Path("c.html").resolve())
    assert (result.pollutant, result.change.long_name[:6], images) == ("PM2.5", "PM2.5:", 3)
    assert all(word in text for word in ("<i>then against now", "<b>depot", "=school", f"{result.change[1, 1]:+.3g}"))
    np.testing.assert_allclose(pyogrio.read_dataframe("c.gpkg")["change_<i>then"], result.change[1])
    np.testing.assert_allclose(pd.read_parquet("c.parquet").change, result.change.data.ravel())
    assert "two scenarios" in command("compare", *words[2:], "--out", "d.nc").err


def test_the_page_and_gis_files_have_all_that_was_asked_for(site, command):
    words = ["--scenario", "now=sources.csv", "--scenario", "then=new.csv", *INPUTS[2:], "--crs", "EPSG:3857"]
    words += ["--pollutant", "PM10", "--background", 7, "--hour-limits", 30, "--ranks", 2, "--limit", 12]
    Path("members.csv").write_text("emission_factor\n0.5\n2\n")
    assert command("compare", *words, "--samples", "members.csv", "--out=c.html", "--out=c.gpkg").status == 0
    layer = pyogrio.read_dataframe("c.gpkg")
    counts = []
    means = []
    for name, path in (("now", "sources.csv"), ("then", "new.csv")):
        placed = jp.read_sources(path, crs="EPSG:3857"), jp.read_receptors("homes.csv", crs="EPSG:3857")
        hours = np.delete(jp.run(*placed, site[2]).concentration.sum("group").to_numpy(), 3, axis=0)
        counts.append((hours + 7 > 30).sum(axis=0))
        means.append(hours.mean(axis=0))
        np.testing.assert_array_equal(layer[f"total_hours_over_30_{name}"], counts[-1])
        np.testing.assert_allclose(layer[f"total_highest_hour_2_{name}"], np.sort(hours, axis=0)[-2] + 7, rtol=1e-4)
        above = (np.outer([0.5, 2], means[-1]) + 7 > 12).mean(axis=0)
        np.testing.assert_array_equal(layer[f"exceedance_probability_12_{name}"], above)
    np.testing.assert_allclose(layer["change_quantile_0.5_then"], 1.25 * (means[1] - means[0]), rtol=1e-3)
    table = Path("c.html").read_text("utf-8").partition("Further quantities")[2].partition("</table>")[0]
    assert all(words in table for words in ("Hours over 30 \xb5g/m\xb3", "Share of the members above 12"))
    assert f"<td>{counts[0][1]}</td><td>{counts[1][1]}</td>" in table.partition("=school")[2].partition("</tr>")[0]


def test_a_window_is_the_mean_of_its_hours_with_its_own_background(site):
    series = 10 + np.arange(48.0)
    options = {"background": series, "local_background": "local", "no2": jp.Arm2()}
    hours, usable = jp.run(*site, **options), np.arange(48) != 3
    np.testing.assert_allclose(
        hours.no2_background[usable], np.outer(series[usable] / series[usable].mean(), [20, 30, 5]), 1e-5
    )
    with pytest.warns(jp.InputWarning, match="does not cover the whole window of 2"):
        found = jp.run(*site, average="window", **options)
    with pytest.warns(jp.InputWarning, match="does not cover"), pytest.warns(jp.InputWarning, match="1 of 3 means"):
        members = jp.ensemble(*site, average="window", capture=0.6, samples={"emission_factor": [1.0]}, **options)
    for name in ("no2", "no2_background"):
        expected = np.array([hours[name][own, row].mean() for row, own in enumerate(np.s_[:24, 24:, :])])
        np.testing.assert_allclose(found[name][0], expected, rtol=1e-5)
        np.testing.assert_allclose(members[name][0, 0], expected * [1, np.nan, 1], rtol=1e-4)
    assert list(found.hours_used[0]) == [23, 24, 47]


def test_months_need_their_share_of_hours(site):
    met = jp.read_met(pd.read_csv("met.csv").assign(time=pd.date_range("2020-12-31 13:00", periods=48, freq="h")))
    hours = jp.run(*site[:2], met).concentration
    for average, capture in (("month", 0.04), ("year", 0.004)):
        expected = [hours[:12].mean("time"), hours[12:].mean("time")]
        np.testing.assert_allclose(jp.run(*site[:2], met, average=average).concentration, expected, rtol=1e-5)
        with pytest.warns(jp.InputWarning, match="1 of 2 means"):
            kept = jp.run(*site[:2], met, average=average, capture=capture).concentration.notnull()
        kept = kept.all(["receptor", "group"])
        assert list(kept) == [False, True]


def test_wide_tables_carry_the_receptors_columns(site, command):
    words = ["--average", "day", "--background", 5, "--wide", "--out=w.csv", "--out=w.parquet", "--out=w.nc"]
    assert command("run", *INPUTS, *words).status == 0
    result, table, text = xr.load_dataset("w.nc"), pd.read_parquet("w.parquet"), pd.read_csv("w.csv", dtype=str)
    assert (list(table.code), list(table.people[:3]), table.end[1]) == (
        ["007", "012", "013"] * 2,
        [10, 200, 3],
        "2021-07-03",
    )
    assert (list(text), text.name[1], text.time[3]) == (list(table), "'=school", "2021-07-02 00:00:00")
    np.testing.assert_allclose(table.total, result.total.data.ravel())
    np.testing.assert_allclose(table.concentration_yard, result.concentration.sel(group="yard").data.ravel())
    np.testing.assert_allclose(text.concentration.astype(float), table.total - 5, atol=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "words", "message"),
    [
        ("2021-07-03", "soon", ["--average", "window"], "homes.csv, line 3, column end: 'soon' is no date"),
        ("2021-07-03", "2021-07-01", ["--average", "window"], "receptor number 2 starts on 2021-07-02"),
        ("start", "from", ["--average", "window"], "have no column 'start'"),
        ("012,30", "012,", ["--local-background", "local"], "homes.csv, line 3, column local"),
        ("", "", ["--average", "period", "--capture", "1"], "Only 97.9% of the period's hours"),
    ],
)
def test_a_faulty_column_stops_only_a_job_that_uses_it(old, new, words, message, site, command):
    Path("homes.csv").write_text(COHORT.replace(old, new))
    assert message in command("run", *INPUTS, *words, "--out", "c.nc").err
    assert command("run", *INPUTS, "--out", "c.nc").status == 0


@pytest.mark.parametrize(
    "traffic",
    [
        {"traffic_light": 900, "traffic_heavy": 100},
        {"traffic": 1000, "traffic_heavy": 100},
        {"traffic": 1000, "heavy_share": 0.1},
        {"traffic": 1000, "heavy_share [%]": 10},
    ],
)
def test_each_class_of_vehicle_is_roads_of_its_own(traffic):
    table = pd.read_csv(io.StringIO(ROADS)).drop(columns="emission").assign(**traffic, HGV=3.6, height_heavy=3.4)
    options = {
        "columns": {"emission_factor_heavy": "HGV"},
        "values": {"emission_factor_light": 0.4, "sigma_z0_heavy": 3},
    }
    roads = jp.read_sources(table, traffic_per="hour", emission_unit="g/km", **options)
    np.testing.assert_allclose(roads.emission, 1e-4)
    assert (list(roads.height), list(roads.sigma_z0)) == ([1] * 3 + [3.4] * 3, [2] * 3 + [3] * 3)
    assert roads.group == ("main", "main", "side") * 2
    bad = table.drop(columns="height") if "traffic_light" in traffic else table.assign(**{list(traffic)[1]: "1e4"})
    with pytest.raises(
        jp.InputError, match=r"row 0, column \S*heavy.*: '1e4' is (above 1|more than all)|lacks height_light"
    ):
        jp.read_sources(bad, traffic_per="hour", emission_unit="g/km", **options)


def test_each_scenario_takes_the_chosen_rows(command):
    write_site(ROADS)
    table = pd.read_csv(io.StringIO(ROADS))
    for name, factor in (("today", 1), ("plan", 2)):
        chosen = table.assign(emission=factor * table.emission, kind="open")
        pd.concat([chosen, table.assign(kind="closed")]).to_csv(f"{name}.csv", index=False)
    scenarios = ["--scenario", "today=today.csv", "--scenario", "plan=plan.csv", "--source-rows", "kind=open"]
    done = command("compare", *scenarios, *INPUTS[2:], "--out", "c.nc")
    assert done.status == 0, done.err
    today, plan = xr.load_dataset("c.nc").concentration.transpose("scenario", ...)
    np.testing.assert_allclose(plan, 2 * today.to_numpy(), rtol=1e-4)
