"""AERMOD's averages, ranks and design values, in its own layouts, and a deck in the studies."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.physics.site import labels_of
from tests.support.decks import REFERENCE, averages_in, unformatted, write_full
from tests.support.devices import plumes_from

FOLDER = REFERENCE / "aermod-averages"
LINKS = ("ROAD1", "ROAD2", "ROAD3", "ROAD10", "RAMP1", "RAMP2")


def steady_values(job, rows):
    """In place of the plumes, what AERMOD gives for each link at the rate of `steady.inp`."""
    steady = jp.read_deck(FOLDER / "steady.inp").sources
    each = np.stack([unformatted(FOLDER / f"{link}.bin")["values"] for link in LINKS], axis=2)
    each = (
        each[rows % 127 if len(job.good) > 144 else rows, -len(job.receptors) :]
        * job.sources.emission
        / steady.emission
    )
    members = np.array(labels_of(job.sources))[:, None] == job.sources.groups
    return each @ members * job.activity[rows, None]


def lines_of(path):
    """Without the three lines of each header that name the program and its options."""
    kept = [line.rstrip() for line in path.read_text().splitlines()]
    return [line for line in kept if not line.startswith(("* AERM", "* jaxplume", "* MODELING"))], len(kept)


@pytest.mark.parametrize(
    ("name", "count"),
    [("aermod", 11), ("arm2", 2), ("shared", 4), ("headless", 4), ("pm25", 3), ("pm10", 2), ("no2", 1)],
)
def test_every_value_is_rebuilt_to_its_printed_digits(name, count, tmp_path, command):
    folder = averages_in(tmp_path, years=name in ("pm25", "pm10", "no2"))
    theirs = [path for path in folder.iterdir() if path.suffix in (".pst", ".plt", ".max")]
    theirs += [folder / "main_24.bin", folder / "shared.bin"]
    for path in theirs:
        path.unlink()
    with plumes_from(steady_values):
        assert command("run", folder / f"{name}.inp", "--precision", "double", "--method", "exact").status == 0
    written = [path for path in theirs if path.exists()]
    assert len(written) == count
    for path in written:
        if path.suffix == ".bin":
            ours, expected = unformatted(path), unformatted(FOLDER / path.name)
            np.testing.assert_allclose(ours["values"], expected["values"], rtol=1e-10)
            assert all((ours[field] == expected[field]).all() for field in ("size", "date", "hours", "group", "end"))
        else:
            assert lines_of(path) == lines_of(FOLDER / path.name), path.name


def test_many_groups_sum_as_few_do(tmp_path, command, monkeypatch):
    monkeypatch.setattr("jaxplume.job.job._MOST_DENSE", 0)
    test_every_value_is_rebuilt_to_its_printed_digits("shared", 4, tmp_path, command)


def test_a_short_first_block_gets_a_warning(tmp_path, command):
    path = averages_in(tmp_path) / "shared.inp"
    path.write_text(path.read_text().replace("STARTEND 20 2 27 1 ", "STARTEND 20 2 27 9 "))
    with plumes_from(steady_values):
        assert "starts with hour 9 of a day. As in AERMOD, the first block of 24" in command("run", path).err


def test_the_studies_report_design_values_too(tmp_path):
    deck = jp.read_deck(averages_in(tmp_path, years=True) / "no2.inp")
    job, options = (deck.sources, deck.receptors, deck.met), deck.options | {"design_ranks": [8], "method": "exact"}
    with (
        plumes_from(steady_values),
        pytest.warns(jp.InputWarning, match="whole years that start on 2020-01-01, 2021-01-01"),
    ):
        found = jp.run(*job, **options, average="period")
    np.testing.assert_allclose(found.no2_design_hour[0], [569.73803, 176.32852], rtol=1e-6)
    point = jp.Points(0.0, 0.0, 2.0, 0.1), deck.receptors, deck.met[:8800]
    run = jp.run(*point, design_ranks=[1, 8], average="period")
    members = jp.ensemble(*point, design_ranks=[1, 8], samples={"emission_factor": [1.0, 2.0]})
    for name in ("total_design_day", "total_design_hour"):
        np.testing.assert_allclose(members[name], [run[name], 2 * run[name]], rtol=1e-4)
    with pytest.raises(jp.InputError, match="need whole years"):
        jp.run(*point[:2], deck.met[:8700], design_ranks=[8])


def test_a_deck_with_every_keyword_matches_aermod(tmp_path):
    deck = jp.read_deck(write_full(tmp_path))
    jp.run(deck.sources, deck.receptors, deck.met, **deck.options, out=deck)
    ours, theirs = unformatted(tmp_path / "all.bin"), unformatted(FOLDER / "full.bin")
    np.testing.assert_allclose(ours["values"], theirs["values"], rtol=5e-3)
    assert (ours["date"] == theirs["date"]).all()


def test_our_formats_have_the_decks_groups_which_may_overlap(command):
    assert command("run", FOLDER / "aermod.inp", "--out", "c.nc", "--out", "c.csv", "--wide").status == 0
    found, expected = xr.load_dataset("c.nc"), np.loadtxt(FOLDER / "all_1.pst", comments="*", usecols=2).reshape(144, 4)
    assert found.group.values.tolist() == ["MAIN", "RAMPS", "ALL"]
    assert sorted(os.listdir()) == ["c.csv", "c.nc"]
    assert np.abs(found.total.fillna(0) - expected).sum() < 0.004 * expected.sum()
    np.testing.assert_allclose(found.concentration.sel(group="ALL"), found.total_sources, rtol=1e-5)
    assert "concentration" not in pd.read_csv("c.csv")


def test_the_studies_take_a_deck(tmp_path, command):
    folder = averages_in(tmp_path)
    deck, path = jp.read_deck(folder / "aermod.inp"), folder / "aermod.inp"
    run = jp.run(deck.sources, deck.receptors, deck.met, **deck.options, average="period").isel(time=0)
    (tmp_path / "members.csv").write_text("emission_MAIN_factor\n1\n2\n")
    assert command("ensemble", path, "--samples", "members.csv", "--out", "e.nc").status == 0
    main, members = run.concentration.sel(group="MAIN"), xr.load_dataset("e.nc").total
    np.testing.assert_allclose(members, [run.total, run.total + main], rtol=1e-4)

    (folder / "less.inp").write_text(path.read_text().replace("HOUREMIS ramp1.hrl RAMP1", "EMISFACT RAMP1 SEASON 4*0"))
    less = jp.read_deck(folder / "less.inp")
    other = jp.run(less.sources, deck.receptors, deck.met, **deck.options, average="period").total[0]
    scenarios = "--scenario", f"now={path}", "--scenario", f"less={folder / 'less.inp'}"
    assert command("compare", path, *scenarios, "--out", "c.nc").status == 0
    np.testing.assert_allclose(xr.load_dataset("c.nc").change[1], other - run.total, rtol=1e-3)

    named = deck.receptors.replace(name=tuple("abcd"))
    hours = jp.run(deck.sources, named, deck.met, **deck.options)
    readings = (hours.total + hours.concentration.sel(group="RAMPS", drop=True)).rename("concentration").to_dataframe()
    readings = readings.reset_index()[["time", "name", "concentration"]].dropna()
    with pytest.warns(jp.InputWarning, match="5 days of readings"):
        fitted = jp.invert(deck.sources, named, deck.met, readings, **deck.options).factor
    assert fitted.to_series().to_dict() == pytest.approx({"MAIN": 1, "others": 1, "RAMPS": 2}, rel=1e-3)
    assert "No faults." in command("check", path).out


@pytest.mark.parametrize(
    ("case", "name", "expected"),
    [
        ("epa-arm2", "one-level", "one-level"),
        ("epa-rlinext", "one-level", "one-level"),
        *((case, "aermod", "") for case in ("epa-arm2", "epa-rlinext", "ternium", "wollongong")),
        ("wollongong", "as-rline", "as-rline"),
    ],
)
def test_real_decks_agree(case, name, expected, real_data, tmp_path, command):
    """AERMOD's own solve stops at 1 %, which puts a twentieth of epa-rlinext over 2 % from its converged result."""
    for path in (folder := real_data / "cases/aermod" / case).glob("*.*"):
        (tmp_path / path.name).symlink_to(path)
    assert command("run", f"{name}.inp").status == 0
    for path in (folder / "expected" / expected).glob("*.P??"):
        ours, theirs = (pd.read_csv(each, sep=r"\s+", comment="*", header=None) for each in (path.name, path))
        pd.testing.assert_frame_equal(ours[[0, 1, 3, 4, 5, 6, 7, 8]], theirs[[0, 1, 3, 4, 5, 6, 7, 8]])
        misses = (np.abs(ours[2] - theirs[2]) - 1e-5).clip(0)
        assert misses.sum() < 0.004 * theirs[2].sum()
        assert np.percentile((misses / theirs[2])[theirs[2] > 1e-3 * theirs[2].max()], 99) < 0.06
