import ast
import re

import jumpset
from helpers.running import ROOT

PACKAGE = ROOT / "app" / "jumpset"
MAY_IMPORT = {
    "control": set(),
    "integer": {"control"},
    "methods": {"integer", "control"},
    "fem": {"control"},
    "study": {"methods", "integer", "control", "fem"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_go_one_way():
    for layer, allowed in MAY_IMPORT.items():
        forbidden = {*MAY_IMPORT, "cli"} - allowed - {layer}
        for path in (PACKAGE / layer).rglob("*.py"):
            for top, *rest in imported(path):
                assert not (top == "jumpset" and rest and rest[0] in forbidden), path
                assert layer == "fem" or top not in ("dolfinx", "petsc4py", "ufl", "mpi4py"), path


def test_bundled_models_use_only_public_names():
    for path in (ROOT / "forms").glob("*.py"):
        assert all(name == ["jumpset"] for name in imported(path) if name[0] == "jumpset"), path
        assert set(re.findall(r"jumpset\.(\w+)", path.read_text())) <= set(jumpset.__all__), path


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in jumpset.__all__ if f"`{name}`" not in page] == []
