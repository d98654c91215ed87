"""The shared code asks a group's model, or `capacity.model`, and never which hardware it has."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "capacity"
ANALYSIS = sorted((SOURCE / "analysis").rglob("*.py"))
LP = sorted((SOURCE / "lp").glob("*.py"))

# The attributes that tell one kind of hardware from another.
HARDWARE_FLAGS = {"keeps", "keeps_pairs", "mentions_storage", "purifies_swaps", "stage"}


def nodes(file):
    return list(ast.walk(ast.parse(file.read_bytes())))


@pytest.fixture(scope="module")
def model_classes():
    """Every class that a model defines, and the forms in which models export a schedule."""
    files = (SOURCE / "lp" / "models").glob("*/*.py")
    classes = {n.name for file in files for n in nodes(file) if isinstance(n, ast.ClassDef)}
    return classes | {"DecisionTable", "StoredPlan"}


def hardware_tests(tree, flags, classes):
    """The flags that some code reads, and the classes that it tests for."""
    found = set()
    for node in tree:
        if isinstance(node, ast.Attribute):
            found |= {node.attr} & flags
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            parts = list(ast.walk(node.args[1]))
            found |= {getattr(part, "id", getattr(part, "attr", None)) for part in parts} & classes
    return found


def test_both_kinds_of_branch_are_noticed(model_classes):
    code = "hardware.keeps_pairs or isinstance(model, int | stored.StoredModel)"
    found = hardware_tests(ast.walk(ast.parse(code)), HARDWARE_FLAGS, model_classes)
    assert found == {"keeps_pairs", "StoredModel"}


@pytest.mark.parametrize(
    ("files", "flags"),
    # A `Group` itself says whether its memories are shared, so that flag belongs in lp/.
    [(ANALYSIS, HARDWARE_FLAGS | {"shares_memories"}), (LP, HARDWARE_FLAGS)],
    ids=["analysis", "lp"],
)
def test_no_shared_code_branches_on_the_hardware(files, flags, model_classes):
    assert files
    found = {file.name: hardware_tests(nodes(file), flags, model_classes) for file in files}
    assert {name: names for name, names in found.items() if names} == {}
