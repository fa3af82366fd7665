"""The manual builds, and its examples run on small made-up files."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from calibrate.campaigns.reading import data_folder
from tests.conftest import ROOT
from tests.support.sites import POINTS, ROADS, write_site

BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
PAGES = [
    path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(path.read_text("utf-8"))
]


def write_files():
    """Those that the pages take for granted."""
    shutil.copytree(ROOT / "tests/reference/rline/on-road", ".", dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/reference/aermod-averages", ".", dirs_exist_ok=True)
    shutil.copytree(data_folder() / "idaho-falls", "my-campaign")
    write_site(ROADS)
    Path("sources.csv").rename("roads.csv")
    times = pd.read_csv(Path("met.csv").rename("weather.csv"))[["time"]]
    times.assign(name="kerb", concentration=40 + times.index % 7).to_csv("monitors.csv", index=False)
    stations = pd.DataFrame({"x": [0, 1e5, 0], "y": [0, 0, 1e5], "elevation": 0, "temperature": [290, 291, 289]})
    times.merge(stations, how="cross").to_csv("stations.csv", index=False)
    Path("points.csv").write_text(POINTS)
    Path("stacks.csv").write_text("x,y,height,emission,exit_temperature,exit_velocity,diameter\n0,0,30,1,400,10,1\n")
    shutil.copy(ROOT / "tests/reference/aermod-stack/met.sfc", "year.sfc")


def beside_its_topic(page):
    """The worker that has compiled a fit takes the page about fits."""
    marks = [pytest.mark.xdist_group("calibration"), pytest.mark.computes] if page.stem == "calibration" else []
    return pytest.param(page, marks=marks, id=page.stem)


@pytest.mark.parametrize("page", [beside_its_topic(page) for page in PAGES])
def test_the_examples_of_a_page_run(page, command):
    """A block with a title is a file. Schedulers, fine grids and cross-validation have tests of their own."""
    write_files()
    done = 0
    for language, title, text in BLOCK.findall(page.read_text("utf-8")):
        if title:
            Path(title).write_text(text, "utf-8")
        elif language == "python":
            exec(text, {"__name__": "example"})
            done += 1
        for line in text.replace("\\\n", " ").splitlines():
            if line.startswith("jaxplume "):
                line = line.replace("jaxplume calibrate --out", "jaxplume calibrate --cross-validate none --out")
                line = re.sub(r"--grid \d+", "--grid 500", line) if page.stem == "assessment" else line
                outcome = command(*shlex.split(re.sub(r"--scheduler \S+", "", line), comments=True)[1:])
                assert outcome.status == 0, outcome.err
                done += 1
    assert done


def test_the_manual_builds_with_no_broken_link(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    assert "<math" in (tmp_path / "model/index.html").read_text("utf-8")
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        assert list((tmp_path / "notebooks").glob(f"{notebook.stem}*.png")), f"{notebook.name} has no stored plot"


def test_the_reference_is_that_of_todays_code():
    for path, text in runpy.run_path(str(ROOT / "docs/reference.py"))["pages"]().items():
        assert path.read_text("utf-8") == text, "Run: python docs/reference.py"
