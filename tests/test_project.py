"""The package as a whole: its layers, its dependencies, and its API reference."""

import ast
import doctest
import graphlib
import importlib
import inspect
import operator
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import cmtf_sklearn
from benchmarks.__main__ import FOLDER, GROUPS
from cmtf_sklearn import __main__ as tour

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
        if parts[0] in ("__init__", "__main__", "_old_paths"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).partition(".")[0]
                assert levels[imported] <= levels[parts[0]], (
                    f"{path} imports {imported}"
                )
                checked += 1
    assert checked > 100


def test_no_two_modules_import_each_other():
    graph = {}
    for path, tree in sources():
        imports = [
            n for n in ast.walk(tree) if isinstance(n, ast.ImportFrom) and n.level
        ]
        graph[path.with_suffix("")] = {
            path.parents[node.level - 1].joinpath(*name.split("."))
            for node in imports
            for name in ([node.module] if node.module else [n.name for n in node.names])
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def sources(*outside):
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name not in outside:
            yield path, ast.parse(path.read_text(encoding="utf-8"))


def asks_for_a_library(node):
    """Tell whether a call tests which library a value is from, or how it is stored."""
    if not isinstance(node, ast.Call):
        return False
    name, arguments = ast.unparse(node.func), " ".join(map(ast.unparse, node.args[1:]))
    if name == "isinstance":
        return bool(re.search(r"Sparse|Storage|Masked|Frame|Tensor|Adapter", arguments))
    return bool(re.search(r"comes_from|issparse|is_?[mM]asked|dependencies\.", name))


def test_only_adapters_and_storage_ask_where_an_input_comes_from():
    def found(*outside):
        return [
            f"{path.name}:{node.lineno}"
            for path, tree in sources(*outside)
            for node in ast.walk(tree)
            if asks_for_a_library(node)
        ]

    assert not found("adapters", "storage")
    assert len(found()) > 20


def test_exactly_the_imported_packages_are_declared():
    imported = set()
    for _, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
            elif (
                isinstance(node, ast.Call) and ast.unparse(node.func) == "import_extra"
            ):
                imported.add(node.args[0].value)
    packages = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
    project = tomllib.loads((DOCS.parent / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    features = re.search(r"\[(.*)\]", extras["all"][0])[1].split(",")
    wanted = [*project["dependencies"], *(each for f in features for each in extras[f])]
    declared = {re.match(r"[\w-]+", each)[0] for each in wanted}
    # These are imported only for a container that the user made with them.
    packages -= {"torch", "sparse", "pyarrow"}
    assert packages == {name.replace("scikit-learn", "sklearn") for name in declared}


def test_importing_the_package_imports_no_optional_one():
    optional = (
        "pandas polars pyarrow xarray dask numba torch matplotlib anndata mudata sparse"
    )
    code = (
        "import sys, sklearn.model_selection, sklearn.pipeline, tensorly.datasets\n"
        "before = set(sys.modules)\n"
        "import cmtf_sklearn\n"
        "cmtf_sklearn.CMTF(1).fit([[1, 2, 3], [2, 4, 6], [3, 6, 9]])\n"
        f"assert not (set(sys.modules) - before) & set({optional.split()})"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", [n for n in cmtf_sklearn.__all__ if n[0].isupper()])
def test_a_public_class_has_its_public_name_and_examples_that_run(name):
    cls = getattr(cmtf_sklearn, name)
    assert repr(cls) == f"<class 'cmtf_sklearn.{name}'>"
    # Pytest collects no examples of a class whose module is not that of its file.
    tests = doctest.DocTestFinder().find(cls, module=False, globs={name: cls})
    examples = {test.name.rpartition(".")[2] for test in tests if test.examples}
    assert examples >= ({name, "from_frames"} if name == "CoupledDataset" else {name})
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    assert not any(runner.run(test).failed for test in tests)


@pytest.mark.parametrize("name", cmtf_sklearn.preprocessing.__all__)
def test_a_preprocessing_step_has_its_public_name_and_examples_that_run(name):
    cls = getattr(cmtf_sklearn.preprocessing, name)
    assert cls.__module__ == "cmtf_sklearn.preprocessing"
    tests = doctest.DocTestFinder().find(cls, module=False, globs={name: cls})
    results = [doctest.DocTestRunner().run(test) for test in tests]
    assert any(each.attempted for each in results)
    assert not any(each.failed for each in results)


@pytest.mark.parametrize(
    "module",
    [
        "",
        ".datasets",
        ".inspection",
        ".metrics",
        ".model_selection",
        ".plotting",
        ".preprocessing",
    ],
)
def test_every_public_object_has_examples_and_points_to_others(module):
    module = importlib.import_module(f"cmtf_sklearn{module}")
    objects = [getattr(module, name) for name in module.__all__]
    for each in filter(callable, objects):
        assert "Examples\n" in each.__doc__ and "See Also\n" in each.__doc__, each


def public_names():
    for name in cmtf_sklearn.__all__:
        if inspect.ismodule(module := getattr(cmtf_sklearn, name)):
            yield from (f"{name}.{each}" for each in module.__all__)
        else:
            yield name


def test_the_api_reference_lists_everything_public():
    text = (DOCS / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^   (\w[\w.]*)$", text, re.MULTILINE)
    assert sorted(listed) == sorted(public_names())


@pytest.mark.parametrize("name", list(public_names()))
def test_a_docstring_names_every_parameter(name):
    public = operator.attrgetter(name)(cmtf_sklearn)
    words = set(re.findall(r"\w+", inspect.getdoc(public)))
    parameters = inspect.signature(public).parameters
    assert {each for each in parameters if not each.startswith("_")} <= words


def test_the_manual_names_every_benchmark_and_no_other():
    listed = {(group, name) for group, names in GROUPS.items() for name in names}
    scripts = [path for group in GROUPS for path in (FOLDER / group).glob("[a-z]*.py")]
    assert listed == {(path.parent.name, path.stem) for path in scripts}
    manual = " ".join(path.read_text(encoding="utf-8") for path in DOCS.glob("*.md"))
    commands = re.findall(r"`python -m benchmarks (\w+)([\w ]*)`", manual)
    by_name = {path.stem: path.read_text(encoding="utf-8") for path in scripts}
    assert {name for name, _ in commands} - set(GROUPS) == set(by_name)
    for name, parts in commands:
        for part in parts.split():
            assert f"def {part}(" in by_name[name], f"{name} has no part {part}"


def test_the_tour_reads_a_rank_inside_its_range(capsys):
    tour.main()
    assert re.search(r"rank 2: .*<- the elbow.*\n.*rank 3", capsys.readouterr().out)
