"""Imports point one way, and the architecture page names files that exist."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "rks_monitor"
PAGE = (ROOT / "docs/architecture.md").read_text()
TABLE = PAGE.partition("## Packages")[2].partition("\n## ")[0]
ORDER = [
    name
    for row in re.findall(r"(?m)^\| (`.*?) \|", TABLE)
    for name in re.findall(r"`(\w+)(?:/|\.py)`", row)
]
MODULES = [
    path
    for path in PACKAGE.rglob("*.py")
    if not path.name.startswith("__") or path.parent != PACKAGE
]


def imported(node):
    """The modules that are imported when the code runs, however late."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


def test_each_package_imports_only_from_those_below_it():
    upward = []
    for path in MODULES:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imported(ast.parse(path.read_text())):
            top, _, rest = name.partition(".")
            other = rest.partition(".")[0] if top == "rks_monitor" else None
            other = "monitor" if other in ("Monitor", "Report") else other
            is_integration = top.startswith("rks_") and top != "rks_monitor" and own != "cli"
            if is_integration or (other and ORDER.index(other) < ORDER.index(own)):
                upward.append((str(path.relative_to(PACKAGE)), name))
    assert upward == []


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in MODULES)
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


@pytest.mark.parametrize("name", sorted(set(re.findall(r"`([\w/]+\.py)`", PAGE))))
def test_the_architecture_page_names_real_files(name):
    assert (PACKAGE / name).exists() or (ROOT / name).exists()


def test_no_module_reaches_into_the_private_state_of_another():
    of_named_tuples = {"_asdict", "_fields", "_make", "_replace"}
    reaching = []
    for path in [*MODULES, *(ROOT / "integrations").rglob("*.py")]:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name)}
        used = [node for node in nodes if isinstance(node, ast.Attribute)]
        inward = [node for node in used if ast.unparse(node.value) in ("self", "cls", "super()")]
        own |= {node.attr for node in inward}
        private = {node.attr for node in used if re.match("_[a-z]", node.attr)}
        reaching += [(path.name, name) for name in private - own - of_named_tuples]
    assert reaching == []
