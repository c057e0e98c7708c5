"""The package as a whole: its layers, and its API reference."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import cmtf_sklearn

PACKAGE = Path(cmtf_sklearn.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"


def names_in(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))


def test_imports_run_one_way():
    rows = re.findall(
        r"^\| (`.*?) \|",
        (DOCS / "development.md").read_text(encoding="utf-8"),
        re.MULTILINE,
    )
    levels = {name: level for level, row in enumerate(rows) for name in names_in(row)}
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0].startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).partition(".")[0]
                assert levels[imported] <= levels[parts[0]], (
                    f"{path} imports {imported}"
                )
                checked += 1
    assert checked > 100


@pytest.mark.parametrize("name", cmtf_sklearn.__all__)
def test_the_api_reference_names_everything_public(name):
    public = getattr(cmtf_sklearn, name)
    if inspect.ismodule(public):
        expected = set(public.__all__)
    else:
        members = {member for member in dir(public) if not member.startswith("_")}
        inherited = {"get_params", "set_params", "get_metadata_routing"}
        expected = {name, *inspect.signature(public).parameters, *members} - inherited
    assert expected <= names_in((DOCS / "api.md").read_text(encoding="utf-8"))
