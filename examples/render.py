"""Writes the pages that are generated: the tutorial, the gallery and the API reference.

    python -m examples.render [--r] [PAGE ...]

A page's source is a script in cells. `# %% [markdown]` starts prose, `# %%` Python, and `# %% [r]`
commented R. Each cell is followed by what it prints and draws. R runs only with `--r`; otherwise
its output is kept from the page as it stands. The name `readme` redraws the README's figure.
"""

import argparse
import contextlib
import io
import re
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

from examples import reference

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
SCRIPTS = {
    path.stem: path
    for path in [ROOT / "examples/tutorial.py", *sorted(ROOT.glob("examples/gallery/*.py"))]
}
STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
}
TABLES = ("display.width", 100, "display.max_columns", 20)


def page_of(script):
    return DOCS / script.relative_to(ROOT / "examples").with_suffix(".md")


def fenced(language, text):
    return f"```{language}\n" + re.sub(r" +$", "", text, flags=re.M).strip("\n") + "\n```"


def run_python(code, names):
    """What the code prints, and the figures that it opens."""
    with (
        plt.rc_context(STYLE),
        pd.option_context(*TABLES),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        exec(code, names)
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    return printed.getvalue(), figures


def run_r(code):
    return subprocess.check_output(["Rscript", "-"], input=code + "\n", text=True)


def stored_r_output(page, code):
    pattern = re.escape(fenced("r", code)) + r"\n\n```text\n(.*?)```"
    found = page.exists() and re.search(pattern, page.read_text(encoding="utf-8"), re.S)
    if not found:
        raise LookupError(f"{page.name} has new R code. Render it with --r.")
    return found[1]


def render(script, *, r=False):
    """The script's page, and its figures by file name. Files go to the working directory."""
    page, names, figures = page_of(script), {"__name__": "manual"}, {}
    source = script.relative_to(ROOT).as_posix()
    parts = [f"<!-- Generated from {source} by `python -m examples.render`. -->"]
    images = "../" * (len(page.relative_to(DOCS).parts) - 1) + "images"
    cells = re.split(r"^# %%(.*)\n", script.read_text(encoding="utf-8"), flags=re.M)
    for title, body in zip(cells[1::2], cells[2::2], strict=True):
        title, uncommented = title.strip(), re.sub(r"^# ?", "", body, flags=re.M).strip()
        if title == "[markdown]":
            parts.append(uncommented)
        elif title == "[r]":
            printed = run_r(uncommented) if r else stored_r_output(page, uncommented)
            parts += [fenced("r", uncommented), fenced("text", printed)]
        else:
            printed, drawn = run_python(compile(body, source, "exec"), names)
            parts += [fenced("python", body)] + [fenced("text", printed)] * bool(printed)
            for figure in drawn:  # the cell's title describes them
                figures[name := f"{script.stem}-{len(figures) + 1}.png"] = figure
                parts.append(f"![{title}]({images}/{name})")
    return "\n\n".join(parts) + "\n", figures


def render_readme():
    """The README as it is, and the figure of its example."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    _, (figure,) = run_python(re.search(r"```python\n(.*?)```", text, re.S)[1], {})
    figure.set_size_inches(7.5, 2.6)
    return text, {"readme.png": figure}


def save(figure, path):
    """With a palette of 256 colours, which makes the file a third of the size."""
    figure.savefig(path, dpi=100)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = [*SCRIPTS, "readme", "api"]
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"any of {', '.join(known)}")
    parser.add_argument("--r", action="store_true", help="needs mgcv, glmmTMB and emmeans")
    options = parser.parse_args()
    if unknown := set(options.pages) - set(known):
        parser.error(f"no page is called {min(unknown)}; choose from {', '.join(known)}")
    plt.switch_backend("agg")
    for name in options.pages or known:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if name == "api":
                page, text, figures = DOCS / "api.md", reference.page(), {}
            elif name == "readme":
                page, (text, figures) = ROOT / "README.md", render_readme()
            else:
                page, (text, figures) = page_of(SCRIPTS[name]), render(SCRIPTS[name], r=options.r)
        page.write_text(text, encoding="utf-8")
        for stale in (DOCS / "images").glob(f"{name}-?.png"):
            stale.unlink()
        for file, figure in figures.items():
            save(figure, DOCS / "images" / file)
        print("wrote", page.relative_to(ROOT))


if __name__ == "__main__":
    main()
