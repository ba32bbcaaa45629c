import ast
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import hqrf
from hqrf.methods import registry

PACKAGE = Path(hqrf.__file__).parent
LEVELS = [
    {"__init__", "__main__", "cli"},
    {"workbench"},
    {"demonstration"},
    {"warm_up"},
    {"training", "review"},
    {"measuring", "finishing", "exporting"},
    {"predicting", "importing"},
    {"study"},
    {"methods", "phantom"},
    {"imaging"},
    {"forest"},
    {"io"},
    {"core"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}
FILE_METHODS = {"open", "read_text", "write_text", "read_bytes", "write_bytes", "mkdir", "unlink"}
FILE_METHODS |= {"tofile", "to_filename", "rename", "touch", "rmtree", "ReadImage", "WriteImage"}
FILE_FUNCTIONS = {"load", "save", "savez", "savez_compressed", "fromfile", "memmap", "loadtxt"}
FILE_FUNCTIONS |= {"savetxt", "dump", "copy", "copyfile", "move", "remove"}
LIBRARIES = {"np", "numpy", "nib", "nibabel", "pickle", "joblib", "json", "shutil", "os"}
# All that the frozen code may take from the rest: what later models also run unchanged.
FIXED = (
    "core.",
    "forest.boosting.sigmoid",
    "forest.traversal.",
    "forest.booster.Booster",
    *(f"imaging.{name}" for name in ("probabilities", "boxes", "filters", "graph", "placement")),
    "imaging.image.Image",
    "methods.format1.",
    "methods.method.Forest",
    "methods.method.Prediction",
    "methods.cascade.cleanup.CleanUp",
    "methods.cascade.constants.",
    "methods.cascade.features.",
    "methods.cascade.forest.CascadeForest",
    "methods.cascade.layer",
)
FORMAT_1_USERS = {f"methods.format1.{name}" for name in ("cascade", "features", "layer", "maps")}


@cache
def syntax_tree(path):
    return ast.parse(path.read_text("utf-8"))


def nodes():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        yield from ((module, node) for node in ast.walk(syntax_tree(path)))


def imported(node):
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def edges(within=""):
    """Each module with each name that it imports from the package."""
    found = [
        (module, name.removeprefix("hqrf").lstrip(".") or "__init__")
        for module, node in nodes()
        for name in imported(node)
        if name.split(".")[0] == "hqrf" and module.startswith(within)
    ]
    assert len(found) > 20
    return found


def part(name):
    return name.split(".")[0]


def circles(imports):
    """A circle of imports for each package whose modules and subpackages have one."""
    graphs = defaultdict(lambda: defaultdict(set))
    for importer, name in imports:
        ours, theirs = importer.split("."), name.split(".")
        for depth, (one, other) in enumerate(zip(ours, theirs, strict=False)):
            if one != other:
                graphs[".".join(ours[:depth])][one].add(other)
                break
    found = {}
    for package, graph in graphs.items():
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            found[package] = set(error.args[1])
    return found


def opens_a_file(node):
    if not isinstance(node, ast.Call):
        return False
    if isinstance(node.func, ast.Attribute):
        of_library = getattr(node.func.value, "id", None) in LIBRARIES
        return node.func.attr in FILE_METHODS or (of_library and node.func.attr in FILE_FUNCTIONS)
    return getattr(node.func, "id", None) == "open"


def test_imports_run_downwards():
    assert [(a, b) for a, b in edges() if LEVEL.get(part(b), 0) < LEVEL[part(a)]] == []


def test_no_siblings_import_each_other_in_a_circle():
    assert circles(edges()) == {}


def test_a_circle_is_seen_through_any_modules_of_its_packages():
    chain = [("io.a.x", "io.b.y.name"), ("io.b.z", "io.c.name")]
    assert circles(chain) == {}
    assert circles([*chain, ("io.c", "io.a.w.name")]) == {"io": {"a", "b", "c"}}


def test_only_a_method_knows_its_own_folder():
    for name in registry.NAMES:
        users = {a for a, b in edges() if b.startswith(f"methods.{name}.")}
        outside = {user for user in users if not user.startswith(f"methods.{name}.")}
        assert outside <= {"demonstration"} | FORMAT_1_USERS


def test_format_1_depends_on_nothing_that_may_change():
    assert [(a, b) for a, b in edges("methods.format1") if not b.startswith(FIXED)] == []
    assert {a for a, b in edges() if b.startswith("methods.format1") and "format1" not in a} == {
        "methods.model"
    }


def test_only_io_opens_files():
    openers = {module for module, node in nodes() if opens_a_file(node)}
    assert {part(module) for module in openers - {"core.grant"}} == {"io"}  # the kernel's limits


@pytest.mark.parametrize("call", ["open(p)", "np.load(p)", "np.save(p, a)", "p.read_bytes()"])
def test_each_way_to_open_a_file_is_seen(call):
    assert opens_a_file(ast.parse(call).body[0].value)
