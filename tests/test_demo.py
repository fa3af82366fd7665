import json
from pathlib import Path

import nbclient
import nbformat
import pytest
import xarray as xr
from matplotlib.image import imread

from tests.conftest import ROOT


@pytest.mark.xdist_group("calibration")
def test_the_demo_leaves_inputs_a_map_and_a_fit(command):
    assert command("demo").status == 0
    folder = Path("jaxplume-demo")
    assert {"roads.csv", "receptors.csv", "weather.csv"} <= {path.name for path in folder.iterdir()}
    assert (xr.load_dataset(folder / "mean.nc").concentration > 0).all()
    assert imread(folder / "map.png").std() > 0.1
    assert json.loads((folder / "fit/fit.json").read_text())["converged"]


def test_the_demo_does_not_replace_a_users_file(command):
    Path("roads.csv").write_text("mine")
    assert "the demo would replace this file" in command("demo", "--out", ".").err
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    first = "from jaxplume.study.cache import enable_compilation_cache; enable_compilation_cache()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(first))
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
