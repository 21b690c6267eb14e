import pandas as pd
import pytest

from countvi import DataError, DataWarning, FormulaError
from countvi.design import learn
from countvi.io.design import design_from_state, design_to_state

# Two pieces, an island, and an area without rows.
LISTS = {"c": ["b"], "a": ["b"], "b": ["a", "c"], "d": ["e"], "e": ["d"], "f": []}
ONCE = pd.DataFrame([("b", "a"), ("b", "c"), ("d", "e"), ("f", None)])
BOTH = pd.DataFrame([(a, b) for a, others in LISTS.items() for b in others or [a]])


def learned(graph, areas="fabda"):
    return learn("y ~ bym2(g, graph=w)", {"y": [1] * 5, "g": list(areas)}, context={"w": graph})


@pytest.mark.parametrize(
    "form", ["dict", "matrix", "series", "once", "both", "polars", "W", "Graph"]
)
@pytest.mark.filterwarnings("ignore:The weights matrix")
def test_every_form_gives_the_same_graph(form):
    matrix = pd.crosstab(BOTH[0], BOTH[1])
    forms = {"dict": LISTS, "matrix": matrix.to_dict(), "series": matrix.to_dict("series")}
    graph = (forms | {"once": ONCE, "both": BOTH}).get(form)
    if form == "polars":
        graph = pytest.importorskip("polars").DataFrame(BOTH.rename(columns=str).to_dict("list"))
    elif graph is None:
        libpysal = pytest.importorskip("libpysal")
        graph = libpysal.weights.W(LISTS)
        graph = graph if form == "W" else libpysal.graph.Graph.from_W(graph)
    training = learned(graph)
    design = design_from_state(design_to_state(training.design))
    assert design.groupings[0].levels.tolist() == list("abcdef")
    assert design.layout.groups[0].dependence.edges.tolist() == [[0, 1, 3], [1, 2, 4]]
    assert training.rows.part.groups[0].codes.tolist() == [5, 0, 1, 3, 0]
    assert design.encode({"g": ["e"]}).rows.groups[0].codes.tolist() == [4]


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (LISTS | {"f": ["a"]}, "'a' is a neighbour of 'f', but 'f' is not one of 'a'"),
        (BOTH.iloc[1:], "'c' is a neighbour of 'b', but"),
        (ONCE.iloc[:3], "'g' has 'f', which the graph"),
        ({0: [1], 1: [0]}, "Its areas are 0, 1"),
        (LISTS | {"a": "b"}, "a list of neighbours for 'a'"),
        (BOTH.assign(weight=1), "has 3 columns"),
        ({"a": []}, "no neighbours at all"),
        ({}, "is empty"),
        (3, "not int"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises(DataError, match=message):
        learned(graph)


def test_the_graph_must_be_in_the_context():
    with pytest.raises(FormulaError, match="needs its graph in context="):
        learn("y ~ bym2(g, graph=w)", {"y": [1], "g": ["a"]})


@pytest.mark.parametrize(("label", "message"), [("c ", "'c' and 'c '"), ("", "blank level")])
def test_the_graphs_own_labels_are_checked(label, message):
    with pytest.warns(DataWarning, match=message):
        learned(pd.concat([ONCE, pd.DataFrame([("d", label)])]))
