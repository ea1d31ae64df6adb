"""Tests of the package as a whole: its optional dependencies and the order of its imports."""

import ast
import graphlib
import re
from pathlib import Path

from tests.scripts import run

ROOT = Path(__file__).parents[1]


def test_the_demonstration_needs_no_extra_and_changes_no_jax_setting(tmp_path):
    code = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "openpyxl", "pandas", "sklearn"]))
import jax
before = dict(jax.config.values)
try:
    runpy.run_module("fknn_jax", run_name="__main__")
except SystemExit as stop:
    assert not stop.code
assert jax.config.values.items() >= before.items()
import fknn_jax as fk
for needs_extra in (lambda: __import__("fknn_jax.sklearn"), lambda: fk.plot.importance(None)):
    try:
        needs_extra()
    except ImportError as error:
        print(error)
"""
    done = run("-c", code, cwd=tmp_path)
    for text in (
        "Simulated",
        "Brier score",
        "RFI",
        'pip install ".[sklearn]"',
        'pip install ".[plot]"',
    ):
        assert text in done.stdout
    assert "\r" not in done.stderr


STAGES = [
    "_runtime", "_curves", "semimetrics", "_ensemble", "_inputs", "_neighbours", "_logit",
    "_model", "_fitting", "_explanation", "_inspection", "io",
]  # fmt: skip
PUBLIC = [
    "datasets",
    "presets",
    "study",
    "plot",
    "_report",
    "__init__",
    "sklearn",
    "_command",
    "__main__",
]


def nodes(kind):
    """Yield the path of each source file, with its syntax tree's nodes of type `kind`."""
    for path in (ROOT / "fknn_jax").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        yield (
            path.relative_to(ROOT / "fknn_jax"),
            [n for n in ast.walk(tree) if isinstance(n, kind)],
        )


def test_a_folder_imports_only_from_earlier_stages():
    order = STAGES + PUBLIC
    for path, imports in nodes(ast.ImportFrom):
        position = order.index(Path(path.parts[0]).stem)  # Fails for a stray module in the root.
        for node in imports:
            for name in node.names:
                package, stage = f"{node.module}.{name.name}".split(".")[:2]
                assert package != "fknn_jax" or order.index(stage) <= position, (path, node.module)


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        ".".join(["fknn_jax", *path.with_suffix("").parts]): {node.module for node in imports}
        for path, imports in nodes(ast.ImportFrom)
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # Raises for a circle.
    assert order.index("fknn_jax._model.model") < order.index("fknn_jax._explanation.summary")


def test_no_module_reaches_into_the_private_fields_of_another():
    for path, attributes in nodes(ast.Attribute):
        source = (ROOT / "fknn_jax" / path).read_text("utf-8")
        for node in attributes:
            if (
                re.match("_(?!_|replace|asdict|getframe|exit)", node.attr)
                and ast.unparse(node.value) != "self"
            ):
                assert re.search(rf"def {node.attr}\b|  {node.attr}: ", source), (path, node.attr)
