"""The cure for a missing extra names a place from which pip can take the project."""

import json
import shlex
import sys

import pytest

from jaxplume.runtime import extras
from tests.conftest import ROOT


def command_for(extra):
    return shlex.split(extras.how_to_install(extra).partition(": ")[2])


def test_a_clone_is_installed_from_itself():
    assert command_for("cuda") == [sys.executable, "-m", "pip", "install", "-e", f"{ROOT}[cuda]"]


@pytest.mark.parametrize("is_there", [True, False])
def test_an_installed_copy_names_the_folder_that_it_came_from(is_there, tmp_path, monkeypatch):
    clone = tmp_path / "my clone"
    record = tmp_path / "jaxplume-9.0.dist-info/direct_url.json"
    record.parent.mkdir()
    record.write_text(json.dumps({"url": clone.as_uri(), "dir_info": {}}))
    if is_there:
        clone.mkdir()
    monkeypatch.setattr(extras, "_ROOT", tmp_path)
    assert command_for("tables")[-1] == (f"{clone}[tables]" if is_there else ".[tables]")
