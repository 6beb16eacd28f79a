"""The examples and the code in the docs."""

import io
import os
import re
import runpy
import subprocess
import sys
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import qlasso_xp as qx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_example(name, capsys):
    with jax.enable_x64(False):
        variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    return variables, [float(x) for x in re.findall(r"([\d.]+)%", capsys.readouterr().out)]


def test_the_quadrature_rule_beats_random_points(capsys):
    found = run_example("quadrature", capsys)[0]
    assert found["error"] < found["chance"] / 100


@pytest.mark.parametrize(
    ("name", "runs", "efficiency"),
    [
        ("response_surface", 14, 0.85),
        ("paint_blends", 12, 0.85),
        ("place_sensors", 12, 0.5),
        ("heat_sensors", 12, 0.4),
    ],
)
def test_design_examples(name, runs, efficiency, capsys):
    design = run_example(name, capsys)[0]["design"]
    assert design.counts.sum() == runs
    assert design.efficiency > efficiency


def test_the_examples_with_constraints(capsys):
    bread, blocks, doses, gauges = (
        run_example(name, capsys)[0]
        for name in ("bread", "equal_blocks", "dose_study", "growing_network")
    )
    assert 114 < bread["euros"] @ bread["design"].counts <= 120
    assert blocks["design"].to_frame().groupby("day")["count"].sum().tolist() == [6, 6, 6]
    assert doses["toxicity"] @ doses["design"].counts <= 2
    assert min(x["design"].efficiency for x in (bread, blocks, doses)) > 0.85
    assert gauges["errors"] == sorted(gauges["errors"], reverse=True)


def test_designed_labels_beat_random_ones(capsys):
    _, shares = run_example("label_images", capsys)
    assert sum(shares[::2]) > sum(shares[1::2])


def test_designed_rows_classify_held_out_digits(capsys):
    assert min(run_example("retrieve_digits", capsys)[1]) > 94


@pytest.mark.slow
def test_the_cluster_example():
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / "dask_cluster.py"], capture_output=True, text=True
    )
    assert float(re.search(r"at least ([\d.]+)%", done.stdout)[1]) > 99


def test_digits_are_classified(capsys):
    assert run_example("classify_digits", capsys)[1][-1] > 93


def test_training_through_the_design_lowers_the_loss(capsys):
    before, after = run_example("train_features", capsys)[1]
    assert after < 0.7 * before


def test_a_design_layer_learns_to_cover_the_digits(capsys):
    before, after = run_example("design_layer_jax", capsys)[1]
    assert after > before + 3


def test_a_design_layer_learns_a_family_of_curves(capsys):
    pytest.importorskip("torch")
    before, after = run_example("design_layer_torch", capsys)[1]
    assert after < 0.3 * before


@pytest.mark.slow
def test_planned_times_beat_even_ones(capsys):
    planned, even = run_example("sampling_times", capsys)[1][-2:]
    assert planned < 0.8 * even


def blocks_of(text):
    """Return a page's Python blocks, each with the text block after it, which it must print."""
    blocks = re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL)
    return [x for x in blocks if "import gpytorch" not in x[0] or find_spec("gpytorch")]


def run_blocks(text, name):
    variables = {}
    with jax.enable_x64(False):
        for code, expected in blocks_of(text):
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, name, "exec"), variables)
            assert not expected or printed.getvalue() == expected
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    run_blocks(text, page.name)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in qx.__all__ if f"`{name}" not in text] == []
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in qx.__all__ if f"::: qlasso_xp.{name}\n" not in reference] == []
    assert f"version: {qx.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert {name for name in vars(qx) if name[0] != "_"} - {"plot", "sklearn"} == set(qx.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_in_a_plain_process(page, tmp_path):
    """A user has none of the tests' settings: one device, no x64, and the default threads."""
    code = "".join(code for code, _ in blocks_of(page.read_text(encoding="utf-8")))
    ours = ("XLA_", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
    plain = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=plain, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
