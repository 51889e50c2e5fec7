"""The package stays easy to read: no name is ambiguous, and no modules import each other."""

import ast
import collections
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmatch"
MODULES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def test_no_class_name_is_used_twice():
    classes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = [node.name.lstrip("_") for node in classes if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_no_modules_import_each_other_even_inside_a_function():
    def imported(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmatch"):
                for alias in node.names:
                    path = f"{node.module}.{alias.name}".split(".")[1:]
                    # The name is a module, a package, or something in one of those.
                    stems = "/".join(path), "/".join(path[:-1])
                    files = (stem + end for stem in stems for end in (".py", "/__init__.py"))
                    yield next((file for file in files if file in MODULES), "__init__.py")

    # The top module names the public API for type checkers alone, and imports it on first use.
    graph = {name: set(imported(tree)) for name, tree in MODULES.items() if name != "__init__.py"}
    graphlib.TopologicalSorter(graph).prepare()  # It raises CycleError, which names the modules.
