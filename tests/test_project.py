"""The code in the docs, and the layout of the package."""

import ast
import graphlib
import re
from pathlib import Path

import numpy as np
import pytest
from pyro.infer.autoguide import AutoGuide

import torch_bwvi as bw

ROOT = Path(__file__).parent.parent
PACKAGE = Path(bw.__file__).parent


PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *(ROOT / "docs").glob("how_to/*.md"),
]


def assert_right(names):
    """Every fit has converged, and every guide for the front page's model has found its line."""
    for value in list(names.values()):
        if isinstance(value, bw.FitResult | bw.Chains):
            assert value.converged
        elif isinstance(value, AutoGuide) and "line" in value.prototype_trace:
            x, y = names["x"], names["y"]
            intercept, slope = value.median()["line"]
            assert (intercept + slope * x - y).square().mean() < 1.05 * polyfit_error(x, y)


def polyfit_error(x, y):
    return np.polyfit(x.cpu(), y.cpu(), 1, full=True)[1][0] / len(x)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    """The pages go on from the front page's model and data."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for source in dict.fromkeys([ROOT / "docs" / "index.md", page]):
        for block in re.findall(r"```python\n(.*?)```", source.read_text("utf-8"), re.DOTALL):
            exec(block, names)
            assert_right(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in bw.__all__ if not re.search(rf"::.*\b{name}\b", page)] == []


#: A module imports only from its own entry and from earlier ones.
LAYERS = [
    "_core", "_compile", "_gaussian", "geometry", "quadrature", "_target", "_fit", "methods",
    "_sample", "_check", "_report", "_plain", "optim", "plots", "_pyro.model", "_pyro.guide",
    "_pyro", "_migration", "",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
    .removesuffix("__init__")
    .rstrip("."): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(module):
    """The package's own modules that one imports, and the others."""
    path, inner, outer = MODULES[module], set(), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            outer |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            outer.add(node.module)
        elif isinstance(node, ast.ImportFrom):
            base = [*path.relative_to(PACKAGE).parts[: -node.level], *filter(None, [node.module])]
            named = (".".join([*base, alias.name]) for alias in node.names)
            inner |= {name if name in MODULES else ".".join(base) for name in named}
    return inner, outer


def layer(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_imports_go_one_way():
    for module in MODULES:
        inner, outer = imports(module)
        assert [name for name in inner if layer(name) > layer(module)] == [], module
        # The one exception is a numerical routine, Pyro's Pareto fit.
        forbidden = {name for name in outer if name.split(".")[0] in ("pyro", "torch_bwvi")}
        assert module.startswith(("_pyro", "_migration")) or forbidden <= {"pyro.ops.stats"}, module


def modules_with(pattern):
    return {name for name, path in MODULES.items() if re.search(pattern, path.read_text("utf-8"))}


def test_only_the_api_pages_modules_look_public():
    public = {name for name in MODULES if not name.startswith("_")}
    assert public == {"", "geometry", "methods", "optim", "plots", "quadrature"}


def test_no_two_classes_share_a_name():
    sources = (x.read_text("utf-8") for k, x in MODULES.items() if not k.startswith("_migration"))
    names = [name for text in sources for name in re.findall(r"^class _?(\w+)", text, re.MULTILINE)]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []


def test_only_the_choice_of_a_form_asks_for_a_familys_class():
    asking = modules_with(r"(isinstance\(.*|\bis (not )?)\b(\w*Dense|Sparse|LowRank|Diagonal)\b")
    assert [name for name in asking if not name.startswith(("_gaussian", "_fit.forms"))] == []


def test_nothing_reaches_through_a_target_to_its_density():
    assert modules_with(r"\btarget\._?density\b(?! import)") == set()


def test_no_imports_form_a_cycle():
    order = graphlib.TopologicalSorter({module: imports(module)[0] for module in MODULES})
    assert set(order.static_order()) == set(MODULES)
