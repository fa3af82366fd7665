"""Job files in place of options, and results that can be made again."""

import hashlib
import re
import shutil
import tomllib
from pathlib import Path

import pytest
import typer
import xarray as xr

import jaxplume as jp
from jaxplume.cli.app import build_app
from jaxplume.cli.job_keys import keys_of
from jaxplume.cli.options import option
from tests.support.sites import write_site

JOB = """\
sources = "sources.csv"
receptors = ["homes.csv"]
met = "met.csv"
average = "period"
background = 14
percentiles = [
    90,
    98,
]
value = {height = 3, sigma_z0 = 2}
out = "result.nc"
"""


@pytest.fixture
def project(command):
    """The site's records. Its files and its job are in a folder of their own."""
    Path("project").mkdir()
    Path("project/job.toml").write_text(JOB)
    site = write_site(folder="project")
    Path("project/sources.csv").write_text("x,y,emission\n0,0,0.02\n150,60,0.01\n")
    return site


def expected(project, height=3, **options):
    sources = jp.read_sources("project/sources.csv", values={"height": height, "sigma_z0": 2})
    return jp.run(sources, *project[1:], **{"average": "period", "background": 14, "percentiles": [90, 98]} | options)


def test_a_job_file_gives_what_its_options_give(project, command):
    Path("sources.csv").write_text("The current folder's file is not the job's.")
    assert command("run", "project/job.toml").status == 0
    xr.testing.assert_allclose(xr.load_dataset("project/result.nc"), expected(project))


def test_a_flag_overrides_the_file(project, command):
    flags = ["--background", 3, "--percentiles", 50, "--value", "height=5", "--out", "here.nc"]
    assert command("run", *flags, "project/job.toml").status == 0
    xr.testing.assert_allclose(xr.load_dataset("here.nc"), expected(project, 5, background=3, percentiles=[50]))
    assert not Path("project/result.nc").exists()


def test_one_file_serves_several_commands(project, command):
    Path("project/job.toml").write_text(
        f'{JOB}members = 3\n[ensemble]\nvary = ["emission_factor=1:2"]\nout = "members.nc"\n[run]\nbackground = 2\n'
    )
    assert "run does not use members" in command("run", "project/job.toml").err
    assert command("ensemble", "project/job.toml").status == command("check", "project/job.toml").status == 0
    members = xr.load_dataset("project/members.nc")
    assert members.total_background.data.tolist() == pytest.approx([14] * 3)
    assert xr.load_dataset("project/result.nc").total_background.item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("backgruond = 3", "line 12, key 'backgruond': there is no such key. The nearest is background"),
        ("# hour_limit\n\nhour_limit = [\n200]", "line 14, key 'hour_limit'.*nearest is hour_limits"),
        ("[invert]\nranks = 3", "line 13, key 'ranks': there is no such key for invert"),
        ("[comapre]\nranks = 3", "line 12.*nearest is compare"),
        ("limit = 3\nthresholds = 4", "line 13.*a second time"),
        ("grid = 2,5", "line 12: this is no TOML.*decimal points"),
        ("grid = 'fine'", "line 12, key 'grid'"),
        ("grid = [2, 5]", "line 12.*one value"),
        ("method = 'quick'", "line 12.*fast"),
        ("meander = 'no'", "line 12.*true or false"),
        ("crs = ''", "line 12.*empty"),
        ('time_factors = "data\\traffic.csv"', "line 12.*Write a path with /"),
        ("model = 'os:system'", "line 12.*give it as the flag --model"),
        ("scheduler = 'scheduler.invalid'", "line 12.*give it as the flag --scheduler"),
        ("constants = 'mine'", "project.mine is neither a file"),
    ],
)
def test_a_fault_names_its_line_and_its_cure(lines, message, project, command):
    Path("mine").write_text("The current folder's file is not the job's.")
    Path("project/job.toml").write_text(f"{JOB}{lines}\n")
    outcome = command("run", "project/job.toml")
    assert outcome.status == 1
    assert re.search(message, outcome.err), outcome.err


def test_a_file_from_windows_reads_the_same(project, command):
    Path("project/job.toml").write_text(f"{JOB}Day-Hours = 2\n", "utf-16", newline="\r\n")
    assert command("run", "project/job.toml").status == 0
    assert tomllib.loads(xr.load_dataset("project/result.nc").job)["day_hours"] == 2


def test_every_option_of_every_command_is_a_key():
    for each in typer.main.get_command(build_app()).commands.values():
        flags = [flag.strip("-").replace("-", "_") for parameter in each.params for flag in parameter.opts]
        assert [spelling for key in keys_of(each).values() for spelling in key.spellings] == flags


def test_a_command_of_another_package_takes_a_job_file(tmp_path, monkeypatch):
    got = {}

    def calibrate(
        campaigns: list[str] | None = typer.Argument(None),
        new_file: Path | None = option("FILE", "A path."),
        new_count: int = option("N", "A number.", default=1),
    ):
        got.update(locals())

    monkeypatch.setattr("calibrate.commands.calibrate", calibrate)
    (tmp_path / "mine").mkdir()
    (tmp_path / "job.toml").write_text('campaigns = ["mine", "idaho-falls"]\nnew_file = "a.csv"\nnew_count = 4')
    build_app()(["calibrate", str(tmp_path / "job.toml")], standalone_mode=False)
    assert got["campaigns"] == [(tmp_path / "mine").as_posix(), "idaho-falls"]
    assert (got["new_file"], got["new_count"]) == (tmp_path / "a.csv", 4)


def test_a_job_that_is_written_out_in_another_folder_gives_the_result_again(project, command):
    Path("project/air.csv").write_text(Path("project/met.csv").read_text().replace("wind_speed", "concentration", 1))
    flags = ["--background", "project/air.csv", "--no-meander", "--out", "project/results/first.nc"]
    assert command("run", "project/job.toml", *flags).status == 0
    shutil.move("project", "moved")
    assert "No input has changed" in command("job", "moved/results/first.nc", "--out", "far/away/job.toml").out
    assert command("run", "far/away/job.toml").status == 0
    first = xr.load_dataset("moved/results/first.nc")
    xr.testing.assert_equal(xr.load_dataset("far/away/first-again.nc"), first)
    assert (first.weather_start, first.weather_end) == ("2021-07-01T00:00:00", "2021-07-03T00:00:00")
    assert f"{hashlib.sha256(Path('moved/met.csv').read_bytes()).hexdigest()}  met.csv" in first.job_inputs

    Path("moved/homes.csv").write_text("x,y,z\n1,2,3\n")
    Path("moved/air.csv").unlink()
    changes = command("job", "moved/results/first.nc").out.replace("\\", "/").splitlines()
    assert changes == ["moved/homes.csv has changed.", "moved/air.csv is missing."]
    assert "holds another job" in command("job", "moved/results/first.nc", "--out", "moved/job.toml").err


def test_every_format_but_csv_holds_the_job(project, command):
    kinds = ["nc", "zarr", "parquet", "gpkg", "tif", "png", "html"]
    name = '<b a="1">Ü & co'
    flags = ["--pollutant", name, "--crs", "EPSG:3857", *(f"--out=c.{kind}" for kind in (*kinds, "csv"))]
    assert command("run", "project/job.toml", *flags).status == 0
    for kind in kinds:
        assert (
            command("job", f"c.{kind}", "--out", f"{kind}.toml").out == "No input has changed. The job has 3 files.\n"
        )
        job = tomllib.loads(Path(f"{kind}.toml").read_text("utf-8"))
        assert (job["pollutant"], job["met"], job["out"]) == (name, ["project/met.csv"], f"c-again.{kind}")
        Path(f"damaged.{kind}").write_bytes(b"\xff")
        assert "damaged, or is not" in command("job", f"damaged.{kind}").err
    assert "no room for a job" in command("job", "c.csv").err
    jp.run(*project, out="python.nc").close()
    assert "holds no job" in command("job", "python.nc").err
