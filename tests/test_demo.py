import json
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import xarray as xr
from matplotlib.image import imread

from jaxplume.cli import demo_town
from tests.conftest import ROOT


@pytest.mark.xdist_group("calibration")
@pytest.mark.computes
def test_the_demo_leaves_inputs_a_map_and_a_fit(command, monkeypatch):
    """With a month of its year, on a coarse grid. `.ci/run` also runs the whole of it."""
    month = demo_town.town_weather()[:720]
    monkeypatch.setattr(demo_town, "town_weather", lambda: month)
    monkeypatch.setattr(demo_town, "SPACING", 100)
    done = command("demo")
    assert done.status == 0
    assert "Warning" not in done.err
    folder = Path("jaxplume-demo")
    assert {"roads.csv", "receptors.csv", "weather.csv"} <= {path.name for path in folder.iterdir()}
    assert (xr.load_dataset(folder / "mean.nc").concentration > 0).all()
    assert imread(folder / "map.png").std() > 0.1
    assert json.loads((folder / "fit/fit.json").read_text())["converged"]


def test_the_demo_does_not_replace_a_users_file(command):
    Path("roads.csv").write_text("mine")
    assert "the demo would replace this file" in command("demo", "--out", ".").err
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.computes] * path.stem.startswith("fit"))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    """The cells run in this process, which has compiled much of what they need. They leave no file behind."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    plt.close("all")
    names = {"__name__": "notebook"}
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    plt.gcf().canvas.draw()
    assert plt.gcf().axes
    assert not list(tmp_path.iterdir())
