"""How the package is installed, and how its files depend on each other."""

import ast
import graphlib
import re
import shutil
from importlib import metadata
from pathlib import Path

import torch_perceptual as tp
from tests.processes import python

PACKAGE = Path(tp.__file__).parent
LAYERS = ["cli", "evaluation", "files", "losses", "kernels", "invariances", "ops", "storage", "limits"]


def imports():
    """For each module, those of the package that it imports, at any place in its code."""
    modules = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    found = {}
    for parts, path in modules.items():
        nodes = [
            node
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level
        ]
        bases = [
            (node, (*parts[: -node.level], *(node.module.split(".") if node.module else ())))
            for node in nodes
        ]
        named = {
            name for node, base in bases for name in (base, *((*base, each.name) for each in node.names))
        }
        found[parts] = named & modules.keys()
    return found


def test_no_import_runs_in_a_circle_or_up_the_layers():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 90
    for module, others in graph.items():
        for other in others:
            if module[0] in LAYERS:
                assert LAYERS.index(module[0]) <= LAYERS.index(other[0]), (module, other)


def test_the_tests_import_nothing_from_the_benchmarks():
    for path in Path(__file__).parents[1].rglob("*.py"):
        assert not re.search(r"^\s*(from|import) benchmarks", path.read_text("utf-8"), re.MULTILINE), path


def test_type_checkers_see_the_names_that_load():
    assert set(re.findall(r" as (\w+)", (PACKAGE / "__init__.pyi").read_text())) == set(tp.__all__)


def test_nothing_required_ties_down_the_version_of_torch():
    required = [
        re.match(r"[\w-]+", line)[0]
        for line in metadata.requires("torch-perceptual")
        if "extra ==" not in line
    ]
    for name in set(required) - {"torch"}:
        assert not [
            line for line in metadata.requires(name) or [] if line.startswith("torch") and "extra" not in line
        ]
    assert "torch" in required and not any(
        "import torchvision" in p.read_text("utf-8") or "from torchvision" in p.read_text("utf-8")
        for p in PACKAGE.rglob("*.py")
    )


def test_it_imports_from_a_zip_without_stubs(tmp_path):
    shutil.copytree(
        PACKAGE, tmp_path / "site/torch_perceptual", ignore=shutil.ignore_patterns("__pycache__", "*.pyi")
    )
    archive = shutil.make_archive(tmp_path / "bundle", "zip", tmp_path / "site")
    code = "import torch, torch_perceptual as tp; x = torch.rand(1, 4, 4); "
    code += "print(tp.__file__, tp.functional.display_nlpd(x, x / 2) > 0)"
    result = python("-c", code, cwd=tmp_path, PYTHONPATH=archive, NUMBA_DISABLE_JIT="1")
    assert "bundle.zip" in result.stdout and "True" in result.stdout, result.stderr
    assert "slower reference" in result.stderr and "NUMBA_DISABLE_JIT" in result.stderr
