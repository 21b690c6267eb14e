"""The public surface, the layers, and what an import costs."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import countvi

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "countvi"
BASE = ["_version", "arrays", "errors", "memory", "priors", "progress"]
LAYERS = [
    *("numerics", "families", "formula", "model", "data", "terms", "design", "linalg", "penalties"),
    *("passes", "posterior", "inference", "io", "results"),
]
SEEN_BY_THE_SOLVER = {"countvi.model.layout", "countvi.model.partitions", "countvi.model.rows"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield node.module


def height(module):
    name = module.partition(".")[2].partition(".")[0]
    return 0 if name in BASE else 1 + LAYERS.index(name) if name in LAYERS else 1 + len(LAYERS)


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for module in imports(path):
            assert not module.startswith("countvi") or height(module) <= height(own), (own, module)


def test_the_solver_sees_only_arrays():
    for path in (PACKAGE / "inference").glob("*.py"):
        for module in set(imports(path)) - SEEN_BY_THE_SOLVER:
            assert not module.startswith(
                ("pandas", "formulaic", "countvi.formula", "countvi.design")
            ), path


def test_the_public_names_are_those_of_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"^### countvi\.(\w+)$", page, re.M))
    assert documented == set(countvi.__all__) - {"__version__"}


@pytest.mark.parametrize("name", ["Results", "Stream", "Prediction", "Estimates"])
def test_the_public_members_are_those_of_the_api_page(name):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(rf"^#### {name}\.(\w+)$", page, re.M)
    members = {m: v for m, v in inspect.getmembers(getattr(countvi, name)) if not m.startswith("_")}
    assert set(listed) == set(members)
    assert all(member.__doc__ for member in members.values())


def test_a_fit_loads_no_heavy_library():
    script = (
        "import sys, countvi\n"
        "data = {'y': [1, 5, 0, 3, 9, 2] * 5, 'x': list(range(30)), 'g': list('abc') * 10}\n"
        "fit = countvi.glmm('y ~ s(x, k=5) + (1 | g)', data)\n"
        "fit.params, fit.variance_components, fit.predict(data)\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    assert "countvi" in loaded
    assert not {"arviz", "dask", "matplotlib", "statsmodels", "tqdm", "xarray"} & set(loaded)
