"""The package stays easy to read: its names are unambiguous, and its numbers are explained."""

import ast
import collections
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmatch"
MODULES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def is_number(node):
    """Whether it is a number, or sums and tuples of numbers."""
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Tuple) and any(map(is_number, parts))


def test_no_class_name_is_used_twice():
    classes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = [node.name.lstrip("_") for node in classes if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_every_numeric_constant_has_a_note():
    bare = [
        f"{name}:{node.lineno}"
        for name, tree in MODULES.items()
        for node, following in zip(tree.body, [*tree.body[1:], None], strict=False)
        if isinstance(node, ast.Assign) and is_number(node.value)
        if not (isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant))
    ]
    assert bare == []
