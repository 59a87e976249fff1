"""The folders import one way, and only what is meant to be public is."""

import ast
import re
from pathlib import Path

import bayes_barolo as bb

PACKAGE = Path(bb.__file__).parent
ROOT = Path(__file__).parents[1]
ORDER = (
    *("_version", "errors", "_units", "_optimise"),
    *("data", "model", "detect", "likelihood", "fitting", "plots", "results"),
    *("_fit", "textfiles", "surveys", "__init__", "cli", "__main__"),
)


def imported_parts(path):
    """The parts of the package that a file imports when it runs."""
    home = path.relative_to(PACKAGE).parts
    waiting = [ast.parse(path.read_text())]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test):
            continue
        if isinstance(node, ast.ImportFrom) and node.level == len(home):
            yield (node.module or "__init__").split(".")[0]
        assert not (isinstance(node, ast.ImportFrom) and not node.level and node.module.startswith("bayes_barolo")), (
            path
        )
        waiting += ast.iter_child_nodes(node)


def test_each_part_imports_only_from_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert set(imported_parts(path)) <= set(ORDER[: ORDER.index(part) + 1]), path


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in bb.__all__:
        assert getattr(bb, name) is not None
        assert re.search(rf"`(bb\.)?{name}\b", manual), name
