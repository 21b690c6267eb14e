"""The pages show the figures of benchmarks/results.json, and no others."""

import pytest

from benchmarks import report


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_a_page_agrees_with_the_results(page):
    text = page.read_text(encoding="utf-8")
    assert len(report.REGION.findall(text)) == text.count("<!-- figures") > 0
    assert report.rewritten(text, report.stored()) == text, "run python -m benchmarks.report"


def test_every_result_is_shown_once_and_none_is_from_a_quick_run():
    texts = [page.read_text(encoding="utf-8") for page in report.PAGES]
    shown = [
        key for text in texts for _, own, _ in report.REGION.findall(text) for key in own.split()
    ]
    assert len(shown) == len(set(shown))
    assert set(report.stored()) <= set(shown)
    assert not any("--quick" in entry["command"] for entry in report.stored().values())


def test_losses_gaps_and_reused_peers_are_plain():
    rows = [{"model": "(1 | g)", "countvi is": 0.5}, {"model": "b", "countvi is": 12.3}]
    results = {"a": {"rows": rows, "complete": False, "peers_reused": True}}
    assert report.figures(["a", "b"], results).splitlines()[2:] == [
        "| (1 \\| g) | **2.0 times slower** |",
        "| b | 12 times faster |",
        "",
        "`b`: not measured.",
        "",
        "`a`: stopped before the end.",
        "",
        "`a`: the peers' times are from an earlier run.",
    ]
