"""Fail where one module of the package uses a private name that another defines.

A class may use what it inherits, through ``self``, ``cls`` or ``super()``. Ruff's own rule does not
serve: it also flags a module's own names, and those of other libraries.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "gym_dtd"
# Interfaces of named tuples and of Stable-Baselines3, whose names the package may also define.
FOREIGN = {"_asdict", "_fields", "_make", "_replace"}
FOREIGN |= {"_last_obs", "_last_episode_starts", "_predict", "_setup_model", "_wrap_env"}


def is_own(node: ast.Attribute) -> bool:
    return ast.unparse(node.value) in ("self", "cls", "super()")


def defined(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                yield name
            case ast.Attribute(_, name, ast.Store()) if is_own(node):
                yield name


def used(tree: ast.AST) -> Iterator[tuple[str, int]]:
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(_, name) if not is_own(node):
                yield name, node.lineno
            case ast.alias(name):
                yield name, node.lineno


trees = {path: ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}
names = {path: {*defined(tree)} for path, tree in trees.items()}
faults = [
    f"{path}:{line}: {name} is private to {owner.relative_to(PACKAGE)}"
    for path, tree in trees.items()
    for name, line in used(tree)
    if name.startswith("_") and not name.endswith("__") and name not in names[path] | FOREIGN
    for owner in trees
    if name in names[owner]
]
sys.exit("\n".join(faults) or None)
