"""Prints pip constraints that pin each dependency to the oldest version that is allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (
    project["dependencies"] + extras["dask"] + extras["sklearn"] + extras["examples"]
):
    if not requirement.startswith("countvi"):
        print("{}=={}".format(*re.match(r"([\w-]+)[^>]*>=([\d.]+)", requirement).groups()))
