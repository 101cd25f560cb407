"""Imports run one way, also those within functions and those for types."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import bayeswave as bw

ROOT = Path(bw.__file__).parent


def imports():
    files = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
        for path in ROOT.rglob("*.py")
    }
    found = {}
    for name, path in files.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
        found[name] = named & set(files)
    return found


def test_no_file_imports_one_that_imports_it():
    graph = imports()
    assert "bayeswave.shrinkage.model" in graph["bayeswave.shrinkage.kernel"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_samplers_know_nothing_of_pymc_or_labels():
    for path in (ROOT / "samplers").glob("*.py"):
        assert not {"xarray", "pandas", "pymc", "bayeswave.core.stack"} & set(
            path.read_text().split()
        ), path
