"""What can be checked for CuPy without a GPU."""

import ast
import importlib
import inspect
import math
import re
import sys
import types
from functools import reduce
from pathlib import Path

import array_api_strict
import jax
import numpy as np
import pytest
import scipy.sparse

import oracle
import qlasso_backends
import qlasso_xp as qx
from libraries import library_named
from oracle import ITERATIVE, LAM, instance
from qlasso_xp._core.programs import LinearRows, UnsolvedError, maximise

TF32 = 7  # CuPy's code for it


@pytest.fixture
def reads(monkeypatch):
    """Record everything that would wait for a GPU, using array-api-strict as its stand-in."""
    seen = []

    def watch(owner, name):
        original = getattr(owner, name)

        def recorded(*args, **kwargs):
            if "array_api_strict" not in sys._getframe(1).f_code.co_filename:
                seen.append(name)
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, recorded)

    for name in ("__bool__", "__float__", "__int__", "__index__", "__dlpack__"):
        watch(array_api_strict._array_object.Array, name)
    for name in ("clip", "nonzero", "unique_values", "repeat", "sign"):
        watch(array_api_strict, name)
    return seen


@pytest.mark.usefixtures("without_the_newton_kernel")
@pytest.mark.parametrize("rule", ["D1", "D2", "B3"])
@pytest.mark.parametrize("method", ITERATIVE)
def test_a_device_is_waited_for_only_at_checkpoints(reads, pools_on_device, method, rule):
    """A checkpoint reads its floats, its integers and the count of survivors."""
    counts, options = [], {"method": method, "screening": rule, "screen_every": 3, "tol": 1e-4}
    library_named("strict").solve(
        *instance("L"), LAM, callback=lambda _: counts.append(len(reads)), **options
    )
    assert set(reads) == {"__dlpack__"}
    assert len(counts) > 3
    # Newton's QP and line search also look at their conditions, once in eight iterations.
    assert np.median(np.diff(counts)) <= (7 if method == "auto" else 3)


def library_calls():
    """Yield each use of `xp.` or `cupy.` in code that can see CuPy arrays, and its call."""
    for package in (qx, qlasso_backends):
        for file in Path(package.__file__).parent.rglob("*.py"):
            if file.parent.name == "xla":
                continue
            tree = ast.parse(file.read_text())
            calls = {id(node.func): node for node in ast.walk(tree) if isinstance(node, ast.Call)}
            for node in ast.walk(tree):
                if isinstance(node, ast.Attribute):
                    names = ast.unparse(node).split(".")
                    for root in {"xp", "cupy"} & set(names[:-1]):
                        yield root, names[names.index(root) + 1 :], calls.get(id(node))
                elif (
                    isinstance(node, ast.Name)
                    and node.id == "solve_triangular"
                    and "cupy" in file.name
                ):
                    yield "cupyx", [node.id], calls[id(node)]


def cupyx_signatures(cupy):
    """Importing cupyx.scipy.linalg needs cuBLAS, so rebuild its functions' headers from source."""
    folder = Path(cupy.__file__).parents[1] / "cupyx" / "scipy" / "linalg"
    found = types.ModuleType("cupyx.scipy.linalg")
    for export in ast.parse((folder / "__init__.py").read_text()).body:
        if isinstance(export, ast.ImportFrom) and export.names[0].name == "solve_triangular":
            source = ast.parse((folder / f"{export.module.split('.')[-1]}.py").read_text())
            for node in source.body:
                if isinstance(node, ast.FunctionDef):
                    exec(f"def {node.name}({ast.unparse(node.args)}): pass", vars(found))
    return found


def test_every_name_and_signature_exists_in_the_real_wheel():
    cupy = pytest.importorskip("cupy")
    roots = {
        "xp": importlib.import_module("array_api_compat.cupy"),
        "cupy": cupy,
        "cupyx": cupyx_signatures(cupy),
    }
    bound = set()
    for root, names, call in library_calls():
        if not all(name.isidentifier() for name in names):
            continue
        found = reduce(getattr, names, roots[root])
        if call is None:
            continue
        keywords = {keyword.arg: None for keyword in call.keywords}
        if isinstance(found, cupy.ufunc):
            assert (len(call.args), keywords) == (found.nin, {}), names
        elif inspect.isfunction(found):
            inspect.signature(found).bind(*call.args, **keywords)
            bound.add(names[-1])
        else:
            assert not keywords, names
    assert {"cholesky", "solve_triangular", "argsort", "take", "asnumpy", "eigh"} <= bound
    for attribute in ("id", "mem_info", "synchronize", "__enter__"):
        assert hasattr(cupy.cuda.Device, attribute)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)


def test_the_real_wheel_has_that_switch():
    cupy = pytest.importorskip("cupy")
    assert (
        cupy._core._routines_linalg.COMPUTE_TYPE_DEFAULT,
        cupy._core._routines_linalg.COMPUTE_TYPE_TF32,
    ) == (1, TF32)
    cupy._core.set_compute_type(np.float32, 1)
    assert cupy._core.get_compute_type(np.float32) == 1


def test_no_product_is_one_small_product_for_each_row():
    assert "vecdot" not in {names[-1] for _, names, _ in library_calls()}


def test_a_device_without_float64():
    device = array_api_strict.Device("no_float64")
    A, K = instance("L")
    given = array_api_strict.asarray(np.round(3 * A).astype(np.int32), device=device)
    result = qx.solve(given, K.tolist(), LAM)
    assert result.converged
    assert float(result.value) == pytest.approx(
        oracle.socp_lasso(np.round(3 * A), K, LAM)[0], rel=1e-4
    )


def layer(rows, target):
    return qx.approximate_design(
        rows, 10, target=target, repeats=False, stacked=True, prior_cov=1.0
    ).weights


PROGRAMS = {
    "A": (lambda x: layer(x, "A"), (64, 1000, 6)),
    "I": (lambda x: layer(x, "I"), (64, 1000, 6)),
    "solve": (lambda x: qx.solve(x, x[:, :2], 1.0).weights, (30, 20_000)),
    "stack": (lambda x: qx.solve_batch(x, x[..., 0], 1.0, stacked=True).weights, (64, 10, 1000)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_for_cuda_hold_no_outsized_array(name):
    function, shape = PROGRAMS[name]
    program = jax.jit(jax.grad(lambda x: (function(x) ** 2).sum()))
    traced = program.trace(jax.ShapeDtypeStruct(shape, np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    sizes = [math.prod(map(int, x.split("x"))) for x in re.findall(r"tensor<([\dx]+)x[fi]", text)]
    # The largest are the Hessians of a stack's pools. A full U would be 170 times the input.
    assert math.prod(shape) <= max(sizes) <= 12 * math.prod(shape)


def test_a_model_is_differentiated_on_the_cpu():
    devices = []

    def model(x, theta):
        devices.append(jax.config.jax_default_device)
        return theta * x

    with jax.default_device(jax.devices()[-1]):
        qx.model_design(model, [1.0, 2, 3], 1, params=1.0)
    assert set(devices) == {jax.devices("cpu")[0]}


def test_a_model_that_highs_refuses_is_not_called_infeasible():
    rows = LinearRows(scipy.sparse.csc_array([[1e16, 1.0]]), np.zeros(1), np.ones(1))
    with pytest.raises(UnsolvedError, match="numerical trouble"):
        maximise(np.ones(2), np.zeros(2), np.ones(2), rows)


@pytest.mark.parametrize("architecture", ["80", "90", "120"])
def test_nvrtc_compiles_the_kernels(architecture):
    pytest.importorskip("cupy")
    pytest.importorskip("nvidia.cuda_nvrtc")
    from cupy_backends.cuda.libs import nvrtc

    from qlasso_backends.cuda import launch

    for name in launch.SOURCES:
        program = nvrtc.createProgram(launch.source_of(name), f"{name}.cu", [], [])
        options = [*launch.OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        try:
            nvrtc.compileProgram(program, options)
        finally:
            print(log := nvrtc.getProgramLog(program))
        assert name.encode() in nvrtc.getCUBIN(program)
        assert "warning" not in log
        nvrtc.destroyProgram(program)
