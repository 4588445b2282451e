import ast
import re

import jumpset
from helpers.running import ROOT


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_bundled_models_use_only_public_names():
    for path in (ROOT / "forms").glob("*.py"):
        assert all(name == ["jumpset"] for name in imported(path) if name[0] == "jumpset"), path
        assert set(re.findall(r"jumpset\.(\w+)", path.read_text())) <= set(jumpset.__all__), path


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in jumpset.__all__ if f"`{name}`" not in page] == []
