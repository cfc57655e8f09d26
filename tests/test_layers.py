"""Imports point only to earlier layers, and synthesis never sees a true model."""

import ast
import graphlib
from pathlib import Path

import ddjax

PACKAGE = Path(ddjax.__file__).parent
LAYERS = [
    "version", "errors", "text", "progress", "native", "numerics", "noise_bound", "options", "sdp",
    "evidence", "laws", "refutation", "plants", "synthesis", "explain", "proof", "plug", "analysis",
    "studies", "io", "cli", "__main__", "__init__",
]  # fmt: skip
FORBIDDEN = {("sdp", "evidence"), ("synthesis", "plants"), ("proof", "sdp"), ("proof", "plants")}


def imports():
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                    if parts[0] == "ddjax":
                        yield path.relative_to(PACKAGE), parts[1]


def test_imports_point_one_way():
    pairs = [(path, path.with_suffix("").parts[0], used) for path, used in imports()]
    assert len(pairs) > 100
    wrong = {
        f"{path} imports {used}"
        for path, own, used in pairs
        if LAYERS.index(used) > LAYERS.index(own) or (own, used) in FORBIDDEN
    }
    assert wrong == set()


def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    uses = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                targets = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                uses[name] |= targets & files.keys()
    assert "ddjax.synthesis.result" in uses["ddjax.explain.summary"]
    graphlib.TopologicalSorter(uses).prepare()  # raises with the circle, if there is one
