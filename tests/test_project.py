"""The manual runs, names the whole public API, and the imports go one way."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import woodbury_iter

ROOT = Path(__file__).parents[1]
PACKAGE = Path(woodbury_iter.__file__).parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = (
    "_support _matrices _factors _sparse _methods _solve _backends _operators _pseudoinverse _core "
    "_regularization _stream edits scan optimize regression sklearn distributed __init__"
)


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_code_in_the_manual_runs(page):
    assert "assert " in code(page)
    exec(compile(code(page), page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "module", ["", ".edits", ".scan", ".optimize", ".regression", ".sklearn", ".distributed"]
)
def test_every_public_name_is_in_the_api_page(module):
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = importlib.import_module("woodbury_iter" + module).__all__
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


def test_imports_run_one_way():
    package, order = ROOT / "woodbury_iter", LAYERS.split()
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and not node.level:
                assert not node.module.startswith("woodbury_iter"), path
            elif isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for name in names:
                    assert order.index(name.split(".")[0]) < order.index(parts[0]), (path, name)


def test_applications_reach_the_core_through_one_interface():
    order = LAYERS.split()
    hidden = set(order[: order.index("_core")]) - {"_support", "_matrices", "_sparse"}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] in order[order.index("_core") + 1 : -2]:
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                    assert (node.module or "").split(".")[0] not in hidden, (path, node.module)
