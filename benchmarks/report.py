"""Rewrites the marked regions of the README and the docs from results.json.

python -m benchmarks.report

A region is `<!-- figures: KEY ... -->` up to `<!-- end -->`, and gets those keys' rows as a table.
"""

import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "docs" / "speed.md", ROOT / "docs" / "accuracy.md"]
REGION = re.compile(r"(<!-- figures: ([\w ]+) -->\n).*?(<!-- end -->)", re.S)
RATIO = "countvi is"  # the peer's time over countvi's
RACES = (
    "measles calls million small insteval flights league batting crossed_large crossed slopes "
    "salamanders doctors wider"
)


def cell(value):
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if isinstance(value, str):
        return value.replace("|", "\\|")
    return f"{value:,.0f}" if abs(value) >= 99.95 or isinstance(value, int) else f"{value:.3g}"


def verdict(row):
    ratio = row.get(RATIO)
    if ratio is None or isinstance(ratio, str):
        return ratio
    times = max(ratio, 1 / ratio)
    size = f"{times:.1f}" if times < 9.95 else f"{times:,.0f}"
    return f"{size} times faster" if ratio >= 1 else f"**{size} times slower**"


def table(rows):
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [[cell((row | {RATIO: verdict(row)}).get(name)) for name in columns] for row in rows]
    head, *body = ("| " + " | ".join(line) + " |" for line in [map(cell, columns), *lines])
    return "\n".join([head, "|" + "---|" * len(columns), *body])


def figures(keys, results):
    if keys[0] in SUMMARIES:
        return SUMMARIES[keys[0]](results)
    found = {key: results[key] for key in keys if results.get(key, {}).get("rows")}
    rows = [row for entry in found.values() for row in entry["rows"]]
    notes = {
        "not measured": [key for key in keys if key not in found],
        "stopped before the end": [key for key in found if not found[key]["complete"]],
        "the peers' times are from an earlier run": [
            key for key in found if found[key].get("peers_reused")
        ],
    }
    lines = [f"`{'`, `'.join(own)}`: {note}." for note, own in notes.items() if own]
    return "\n\n".join([table(rows), *lines] if rows else lines)


def machine(results):
    lines = {
        f"- {entry['machine']}: "
        + ", ".join(f"{name.replace('_', ' ')} {own}" for name, own in entry["versions"].items())
        for entry in results.values()
    }
    return "\n".join(sorted(lines)) or "The machine: not measured."


def headline(results):
    def rows(keys):
        return [row for key in keys.split() for row in results.get(key, {}).get("rows", [])]

    accuracy, speed = [], []
    if scores := [row["refined"] for row in rows("paper_study")]:
        accuracy.append(
            "On the paper's simulation, above, the default method's posteriors overlap those of "
            f"MCMC by a median of {min(scores):.1f}% or more."
        )
    if held := [x for row in rows("calibration") for x in row.values() if isinstance(x, float)]:
        accuracy.append(
            f"In simulation, 95% intervals hold the truth {min(held):.0f}% to {max(held):.0f}% of "
            "the time."
        )
    if fits := [row for row in rows("stress stress_wider") if row["fitted by"] == "countvi"]:
        names = "problems", "errors", "warnings", 'sent to `method="exact"`', "timed out"
        n, errors, warned, referred, slow = (sum(row[name] for row in fits) for name in names)
        accuracy.append(
            f"Of {n:,} random hard problems, {errors} ended in an error, {warned} in a warning, "
            f"{referred} in the advice to use MCMC, and {slow} took over a minute."
        )
    races = [row for row in rows(RACES) if isinstance(row.get(RATIO), float)]
    if races:
        wins, worst = sum(row[RATIO] > 1 for row in races), min(races, key=lambda row: row[RATIO])
        chosen = [row for row in rows("million insteval slopes") if row in races and row != worst]
        speed.append(f"It is the faster in {wins} of {len(races)} timed comparisons with peers.")
        for row in [*chosen, worst]:
            lead = "Its worst is " if len(speed) > len(chosen) else ""
            times = f"{cell(row['seconds'])} s, {verdict(row)} than {row['peer']}"
            speed.append(f"- {lead}{row['workload']}: {times}.")
    return "\n".join(
        f"- **[{title}](docs/{title.lower()}.md).** " + ("\n  ".join(lines) or "Not measured.")
        for title, lines in [("Accuracy", accuracy), ("Speed", speed)]
    )


SUMMARIES = {"machine": machine, "headline": headline}


def rewritten(text, results):
    return REGION.sub(lambda m: f"{m[1]}\n{figures(m[2].split(), results)}\n\n{m[3]}", text)


def stored():
    return json.loads((ROOT / "benchmarks" / "results.json").read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page.read_text(encoding="utf-8"), stored()), encoding="utf-8")
