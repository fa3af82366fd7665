"""Decks run unchanged, against R-LINE 1.2's own output."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplume as jp
from jaxplume.io.rline.output import fortran_exponential
from tests.support.scenes import errors_against_rline, hand_made_scene, relative_errors, rline_rows, usable_hours

TOLERANCES = {
    "angles": 0.01,
    "geometry": 0.01,
    "lanes": 0.01,
    "meander-only": 0.01,
    "on-road": 0.02,
    "plume-only": 0.02,
}


def assert_same_layout(ours, theirs):
    ours, theirs = ours.read_text().splitlines(), theirs.read_text().splitlines()
    assert ours[0].startswith("jaxplume")
    assert ours[1:12] == theirs[1:12]
    assert [(len(line), line[:61]) for line in ours[12:]] == [(len(line), line[:61]) for line in theirs[12:]]


@pytest.mark.parametrize("name", TOLERANCES)
def test_reference_decks(name, deck, command):
    folder = deck(name).parent
    assert command("run", folder / "Line_Source_Inputs.txt", "--method", "exact").status == 0
    assert_same_layout(folder / "output.csv", folder / "expected.csv")
    assert errors_against_rline(folder / "output.csv", folder / "expected.csv").max() < TOLERANCES[name]


def test_monthly_and_daily_files_with_calms(deck, command):
    folder = deck("calms").parent
    done = command("run", folder / "Line_Source_Inputs.txt")
    assert "1 link in 1 group, 3 receptors" in done.err
    assert {path.name for path in folder.glob("output*")} == {path.name for path in (folder / "expected").iterdir()}
    for expected in (folder / "expected").iterdir():
        assert_same_layout(folder / expected.name, expected)
        assert errors_against_rline(folder / expected.name, expected).max() < 0.01


def test_barriers_are_refused_when_they_are_on(deck, command):
    control = deck("calms", line41="'Y'")
    sources = control.with_name("sources.txt")
    *header, link = sources.read_text().splitlines()
    sources.write_text("\n".join([*header, " ".join([*link.split()[:11], "4 10 0 0 0 0 0"])]))
    done = command("run", control)
    assert done.status == 1
    assert "sources.txt, line 4: barriers and cuttings are not modelled" in done.err


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ({"line3": "'nowhere.txt'"}, "line 3: "),
        ({"line19": "five"}, "line 19: "),
        ({"line24": "'X'"}, "line 24: "),
        ({"line44": "'Y'"}, "line 44: the lane width is missing"),
        ({"line27": "'N'", "line30": "'N'"}, "line 30: hourly and daily output are both off"),
        ({"line13": "'met.sfc'", "line30": "'A'"}, "this output is also an input"),
    ],
)
def test_faults_in_a_control_file(lines, message, deck, command):
    done = command("run", deck("calms", **lines))
    assert done.status == 1
    assert message in done.err


@given(st.floats(1e-90, 1e90) | st.sampled_from([0.0, -99.0, 1.0, 0.1, 0.9999996, 999999.5]))
def test_numbers_are_written_as_fortran_does(value):
    text = fortran_exponential(np.array([value])).tobytes().decode()
    assert (len(text), text[2:4], text[-2:]) == (16, "0.", ", ")
    assert text[4] != "0" or value == 0
    assert float(text[:-2]) == pytest.approx(value, rel=5.01e-6, abs=0)


def keep_lines(path, count):
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:count]))


@pytest.fixture
def case(real_data, tmp_path):
    return lambda name: shutil.copytree(real_data / "cases" / name, tmp_path / "case", copy_function=shutil.copyfile)


@pytest.mark.parametrize("method", ["exact", "fast"])
@pytest.mark.computes
def test_the_los_angeles_sample(method, case, command):
    """`exact` is slow, and takes the first 6 of the 24 hours."""
    folder = case("los-angeles/sample")
    for name, kept in (("Met_Example.sfc", 1 + 6), ("expected.csv", 12 + 6 * 40)) if method == "exact" else ():
        keep_lines(folder / name, kept)
    assert command("run", folder / "Line_Source_Inputs.txt", "--method", method).status == 0
    (output,) = folder.glob("[Oo]utput*")
    assert errors_against_rline(output, folder / "expected.csv").max() < 0.01


def test_epas_example(case, command):
    folder = case("epa-example")
    assert command("run", folder / "Line_Source_Inputs.txt").status == 0
    for expected in (folder / "expected").iterdir():
        assert_same_layout(folder / expected.name, expected)
        # EPA ran it at R-LINE's default error limit, which leaves a few values 2.6 % off.
        assert errors_against_rline(folder / expected.name, expected).max() < 0.03


def test_a22_with_its_paths_mended(case, command):
    control = case("a22") / "Line_Source_Inputs.txt"
    text = control.read_text()
    for folder in ("source", "receptor", "meteo"):
        text = text.replace(f"./data/input/{folder}/", "")
    control.write_text(text)
    receptors = control.with_name("receptor_6.txt")
    assert len(jp.read_receptors(receptors)) == 7491
    keep_lines(receptors, 60)
    assert "78 links" in command("run", control).err
    (output,) = (control.parent / "data/output/6").iterdir()
    rows = rline_rows(output)
    assert len(rows) == len(jp.read_receptors(receptors))
    assert (rows[:, 6:].sum(axis=1) > 0).all()


@pytest.mark.computes
def test_fast_keeps_its_bounds_on_the_wide_roads_of_a22(real_data):
    roads = jp.read_sources(real_data / "cases/a22/source_6.txt", lane_width=3.75)
    receptors = jp.read_receptors(real_data / "cases/a22/receptor_6.txt")[::150]
    scene = jp.NearSurface(), roads, receptors, usable_hours(real_data / "cases/atlanta/atlanta17.SFC", 100, 0)
    table, given = hand_made_scene(*scene), (scene[0], scene[3])
    assert table.covers(*given).mean() > 0.95
    errors = relative_errors(table.concentration(*given), jp.concentration(*scene, "exact"))
    assert np.percentile(errors, 99) < 0.01
    assert errors.max() < 0.03
