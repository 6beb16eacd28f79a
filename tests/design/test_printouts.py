"""What designs show of themselves, as text and in a notebook."""

from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd

import qlasso_xp as qx

LINE = np.vander(np.linspace(-1, 1, 41), 2)


def tables_of(design):
    page = ElementTree.fromstring(design._repr_html_())
    assert not {x.tag for x in page.iter()} & {"script", "img", "b"}
    return [[[x.text for x in row] for row in table.iter("tr")] for table in page.iter("table")]


def test_a_notebook_shows_labels_as_text():
    name, level, label = "<script>a()</script>", '"><img src=x>', "R&D <b>"
    table = pd.DataFrame({name: [level, "plain"]}, index=[label, "other"])
    facts, runs = tables_of(qx.factor_design(table, 4, "linear"))
    assert runs == [["candidate", name, "count"], [label, level, "2"], ["other", "plain", "2"]]
    assert name in dict(facts)["factors"]
    assert dict(facts)["efficiency"] == "proven optimal"


def test_a_long_design_shows_its_first_runs():
    design = qx.optimal_design(LINE, 30, repeats=False)
    assert len(tables_of(design)[1]) == 21
    assert "10 more" in design._repr_html_()
    assert "10 more" in repr(design)


def test_ids_are_shown_and_vectors_are_not():
    table = pd.DataFrame({"id": [f"doc-{k}" for k in range(41)], "text": "a\nb" * 99, "e": [*LINE]})
    header, first, _ = tables_of(qx.optimal_design(qx.stream(table, columns="e"), 2))[1]
    assert header == ["candidate", "id", "text", "count"]
    assert first[1] == "doc-0"
    assert len(first[2]) < 50


def test_one_of_a_thing_is_singular():
    text = repr(qx.optimal_design(LINE, 1, observed=LINE[:1]))
    assert "1 run at" in text
    assert "1 earlier measurement\n" in text
    text = repr(qx.imse_design(LINE, 2, target=LINE[:1], observed=LINE[5:6]))
    assert "1 test point\n" in text
    assert "1 installed sensor\n" in text


def test_an_approximate_design_prints_a_summary(lib):
    lines = repr(qx.approximate_design(lib.array(LINE), 8)).splitlines()
    assert lines[0] == "ApproximateDesign"
    assert [x.split(maxsplit=1)[1] for x in lines[2::2]] == ["0.25", "2 of 41"]
    stack = qx.approximate_design(lib.array(np.stack([LINE, 2 * LINE])), 8, stacked=True)
    assert "0.0625 to 0.25" in repr(stack)
    assert "2 converged" in repr(stack).lower()


def test_also_of_a_frame_a_stream_and_under_a_trace():
    for rows in pd.DataFrame(LINE, columns=["x", "one"]), qx.stream(LINE):
        assert "2 of 41" in repr(qx.approximate_design(rows, 8))
    texts = []
    jax.eval_shape(lambda x: texts.append(repr(qx.approximate_design(x, 8))), LINE)
    assert "weights" in texts[0]


def test_a_rules_frame_and_printout_have_its_weights():
    sites = pd.DataFrame({"x": np.linspace(0, 1, 30)})
    rule = qx.imse_design(sites, 3, target="mean", theta=2, observed=[[0.1]])
    np.testing.assert_array_equal(rule.to_frame()["quadrature_weight"], rule.quadrature_weights[:3])
    assert f"{rule.quadrature_weights[2]:.6g}" in repr(rule)
