import ast
from pathlib import Path

import hqrf

PACKAGE = Path(hqrf.__file__).parent
LEVELS = [
    {"__init__", "__main__", "cli"},
    {"workflows"},
    {"methods"},
    {"analysis", "phantom"},
    {"features"},
    {"forest"},
    {"io"},
    {"jit", "parallel"},
    {"arrays", "errors", "version"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}
OPENERS = {"open", "read_text", "write_text", "read_bytes", "write_bytes", "mkdir", "unlink"}


def nodes():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        yield from ((path, part, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def imported(node):
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_imports_run_downwards():
    edges = {
        (path.name, part, [*name.split("."), "__init__"][1])
        for path, part, node in nodes()
        for name in imported(node)
        if name.split(".")[0] == "hqrf"
    }
    assert len(edges) > 100
    assert [edge for edge in edges if LEVEL.get(edge[2], 0) < LEVEL[edge[1]]] == []


def test_only_io_opens_files():
    parts = {
        part
        for _, part, node in nodes()
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in OPENERS
    }
    assert parts == {"io"}
