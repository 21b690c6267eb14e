"""Every example, and every Python block of the README and the docs, runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from benchmarks.simulate import counts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ARGUMENTS = {
    "ragweed.py": ["pollen.csv"],
    "stream.py": ["--gif", "stream.gif", "--frames", "3"],
    "plots.py": ["--out", "."],
}
pytestmark = pytest.mark.filterwarnings("error::countvi.DataWarning", "ignore:.*non-interactive")


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_a_page_runs_from_top_to_bottom(page):
    names = {"__name__": "manual"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)
    assert "countvi" in names


def test_the_readme_shows_its_real_output(capsys):
    exec(blocks(PAGES[0])[0], {})
    printed, shown = capsys.readouterr().out, blocks(PAGES[0], "text")[0]
    number = r"-?\d+\.\d+"
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    ours, theirs = (np.array(re.findall(number, text), float) for text in (printed, shown))
    np.testing.assert_allclose(ours, theirs, rtol=0.03, atol=0.003)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_an_example_runs(path, monkeypatch, capsys, tmp_path):
    simulated_pollen().to_csv("pollen.csv", index=False)
    monkeypatch.setattr(sys, "argv", [path.name, *ARGUMENTS.get(path.name, [])])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out or len(list(tmp_path.iterdir())) > 1


def simulated_pollen():
    rng, day = np.random.default_rng(0), np.tile(np.arange(1, 81), 4)
    weather = {
        "temperatureResidual": rng.normal(0, 5, 320),
        "rain": rng.integers(2, size=320),
        "windSpeed": rng.uniform(0, 15, 320),
    }
    pollen = counts(rng, 4 * np.exp(-(((day - 20) / 25) ** 2)), 4)
    return pd.DataFrame(
        {"pollenCount": pollen, "year": 1991 + np.arange(320) // 80, "dayInSeason": day, **weather}
    )
