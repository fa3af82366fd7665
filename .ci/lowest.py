"""Prints a constraint for pip that holds each requirement at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in sum(project["optional-dependencies"].values(), project["dependencies"]):
    if bound := re.match(r"([\w-]+)(\[.*\])?>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[3]}")
