"""Every example and every page's code runs, and generated pages show what their sources give."""

import re
import runpy
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from benchmarks.simulate import counts
from countvi import __version__
from examples import reference, render

ROOT = Path(__file__).parents[1]
GENERATED = {render.page_of(script) for script in render.SCRIPTS.values()}
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").rglob("*.md")) - GENERATED)]
TOOLS = {"reference.py", "render.py", "tutorial.py"}
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in TOOLS]
STALE = "The page is out of date. Run `python -m examples.render`."
OUTPUT = re.compile(r"```python\n((?:(?!```).)*)```\n\n```text\n(.*?)```", re.S)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
# Other versions of the libraries give other draws, which these calls' outputs show.
MONTE_CARLO_ERROR = {".verify(": 0.2, ".compare(": 4}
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


def words(line):
    return NUMBER.sub("0", line).split()


def assert_same_page(fresh, page):
    """Prose and code are equal. Printed numbers agree to 5%, or to 2 in their last digit."""
    shown = page.read_text(encoding="utf-8")
    assert OUTPUT.sub(r"\1", fresh) == OUTPUT.sub(r"\1", shown), STALE
    for (code, ours), (_, theirs) in zip(OUTPUT.findall(fresh), OUTPUT.findall(shown), strict=True):
        # Models that tie may be ranked either way.
        ours, theirs = (sorted(text.splitlines(), key=words) for text in (ours, theirs))
        assert list(map(words, ours)) == list(map(words, theirs)), STALE
        error = sum(error for call, error in MONTE_CARLO_ERROR.items() if call in code)
        for new, old in zip(*(NUMBER.findall(" ".join(x)) for x in (ours, theirs)), strict=True):
            last_digit = 10.0 ** Decimal(old).as_tuple().exponent
            expected = pytest.approx(float(old), rel=0.05, abs=2.01 * last_digit + error)
            assert float(new) == expected, f"{STALE}\n{code}"


@pytest.mark.parametrize("name", render.SCRIPTS)
def test_a_generated_page_shows_what_its_script_gives(name):
    text, figures = render.render(render.SCRIPTS[name])
    assert_same_page(text, render.page_of(render.SCRIPTS[name]))
    assert set(figures) == {path.name for path in (ROOT / "docs/images").glob(f"{name}-?.png")}


def test_the_api_page_shows_the_docstrings():
    assert reference.page() == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), STALE


@pytest.mark.parametrize("change", [("0.250", "0.280"), ("ratio", "rate"), ("x = 1", "x = 2")])
def test_a_page_that_has_drifted_is_caught(change, tmp_path):
    text = "```python\nx = 1\n```\n\n```text\nratio 0.250\n```\n"
    (page := tmp_path / "page.md").write_text(text)
    assert_same_page(text.replace("0.250", "0.252"), page)
    with pytest.raises(AssertionError):
        assert_same_page(text.replace(*change), page)


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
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
