"""Run every example in the README, the manual and the docstrings."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import shlex

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import ROOT, direct, laplacian, lineax_may_throw

import jaxgabp
from jaxgabp._cli.main import main

pytestmark = pytest.mark.usefixtures("jax_defaults")

BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]
MODULES = [
    m.name for m in pkgutil.walk_packages(jaxgabp.__path__, "jaxgabp.") if "__main__" not in m.name
]
DOCTESTS = [
    t
    for m in MODULES
    for t in doctest.DocTestFinder().find(importlib.import_module(m))
    if t.examples
]


def run_page(page):
    scope = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            with lineax_may_throw("lx." in code):
                exec(compile(code, str(page), "exec"), scope)
        else:
            for line in code.splitlines():
                assert main(shlex.split(line)[1:]) == 0
    return scope


@pytest.mark.parametrize("page", [p for p in PAGES if p.name != "layer.md"], ids=lambda p: p.name)
@pytest.mark.long
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_page(page)
    assert "nan" not in capsys.readouterr().out


@pytest.mark.long
def test_the_trained_layer_beats_the_best_uniform_weight():
    scope = run_page(ROOT / "docs" / "layer.md")
    (clean, noisy), a, b = scope["held_out"], scope["a"], scope["b"]
    uniform = min(
        np.mean(
            (direct(laplacian(a, b, np.full(len(a), w), clean.shape[1], 1.0), noisy) - clean) ** 2
        )
        for w in np.geomspace(0.05, 5, 25)
    )
    assert float(scope["held_out_loss"]) < 0.7 * uniform
    for library in ("flax", "equinox"):
        assert all(
            0 < abs(leaf).max() < np.inf for leaf in jax.tree.leaves(scope[f"{library}_gradient"])
        )


@pytest.mark.parametrize("example", DOCTESTS, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"jax": jax, "jnp": jnp, "jaxgabp": jaxgabp}
    with lineax_may_throw("lineax" in example.name):
        assert doctest.DocTestRunner().run(example).failed == 0


def test_every_public_name_is_documented():
    for name in jaxgabp.__all__:  # By the source: dataclasses make up a docstring of their own.
        tree = ast.parse(inspect.getsource(public := getattr(jaxgabp, name)))
        assert ast.get_docstring(tree if inspect.ismodule(public) else tree.body[0]), name


def test_the_api_page_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run python docs/make_api.py"
