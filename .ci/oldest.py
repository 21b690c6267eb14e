"""Prints pip constraints that pin each dependency to the oldest version that is allowed."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    print("{}=={}".format(*re.match(r"([\w-]+)[^>]*>=([\d.]+)", requirement).groups()))
