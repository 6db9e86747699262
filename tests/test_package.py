"""The shape of the package: what it imports, and in which direction."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import gpu_raresim as rs

PACKAGE = Path(rs.__file__).parent
LAYERS = [
    {"_errors"},
    {"_blas", "_checks", "_clock", "_files", "_installation", "_system"},
    {"_calls"},
    {"_model"},
    {"_compiler"},
    {"_numerics"},
    {"dist"},
    {"_readers"},
    {"_backends", "catalog", "_dynamics"},
    {"_engine", "_points", "_cluster"},
    {"_simulation"},
    {"_methods"},
    {"_results", "_pilots"},
    {"_learning"},
    {"_estimate"},
    {"_questions"},
    {"_specs"},
    {"_studies"},
    {"plot"},
    {"_cli"},
    {"__init__", "__main__"},
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gpu_raresim"):
            for alias in node.names:
                yield f"{node.module}.{alias.name}".split(".")[1]


def test_imports_run_one_way():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    wrong = set()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for part in set(imported_parts(path)) - {own}:
            if height.get(part, len(LAYERS)) >= height[own]:
                wrong.add((str(path.relative_to(PACKAGE)), part))
    assert not wrong


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions count too, and those that only name a type do not."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {module: set() for module in paths}
    for module, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [x for x in tree.body if not ast.unparse(x).startswith("if TYPE_CHECKING:")]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[module] |= {name if name in paths else node.module for name in inner}
    others = {module: own - {module} for module, own in imports.items()}
    assert len(list(graphlib.TopologicalSorter(others).static_order())) == len(paths)


def test_methods_know_no_backend():
    for path in [*PACKAGE.glob("_methods/*.py"), *PACKAGE.glob("_simulation/*.py")]:
        assert "_backends" not in set(imported_parts(path)), path


def test_only_the_front_knows_of_model_files():
    paths = [path for path in PACKAGE.rglob("*.py") if "_readers" in set(imported_parts(path))]
    knowing = {path.relative_to(PACKAGE).parts[0] for path in paths}
    assert knowing <= {"_readers", "_specs", "__init__.py"}


def test_importing_loads_no_extra():
    code = "import sys, gpu_raresim; gpu_raresim.study; gpu_raresim.plot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    extras = {"cupy", "cuda", "matplotlib", "distributed", "ziglang", "libsbml", "antimony", "lark"}
    assert not extras & set(loaded)


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in rs.__all__:
        assert getattr(rs, name).__doc__
        assert f"`{name}" in reference or f"`rs.{name}" in reference, name
