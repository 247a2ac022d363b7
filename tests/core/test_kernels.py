"""Kernels are cached wherever the package is installed, and none can go stale."""

import ast
import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import destripe_core

PACKAGE = Path(destripe_core.__file__).parent
FIRST_USE = """
import numpy as np
from destripe_core import arrays, kernels

before = kernels.needs_compiling()
field = arrays.Field.scaled(np.full((2, 2), 7.0), np.ones((2, 2), bool), 1.0, 2.0)
print(before, field.values.max(), kernels.needs_compiling())
"""


def names_in(*nodes):
    return {name.id for node in nodes for name in ast.walk(node) if isinstance(name, ast.Name)}


def foreign_names_in_kernels(source):
    """For each compiled function, what it uses of our other files, directly or through a global of its own file."""
    foreign, kernels = set(), []
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("destripe_core")):
            foreign |= {alias.asname or alias.name for alias in node.names}
        elif isinstance(node, ast.Assign | ast.AnnAssign) and names_in(node.value) & foreign:
            foreign |= names_in(node) - names_in(node.value)
        elif isinstance(node, ast.FunctionDef) and names_in(*node.decorator_list) & {"kernel", "inline"}:
            kernels.append(node)
        elif isinstance(node, ast.FunctionDef) and names_in(*node.body) & foreign:
            foreign.add(node.name)
    return {node.name: names_in(*node.body) & foreign for node in kernels}


def test_no_kernel_uses_another_file_whose_changes_the_cache_would_miss():
    found = {
        f"{path.relative_to(PACKAGE)}: {name}": foreign
        for path in PACKAGE.rglob("*.py")
        for name, foreign in foreign_names_in_kernels(path.read_text()).items()
    }
    assert "arrays.py: _rescale" in found
    assert {name: foreign for name, foreign in found.items() if foreign} == {}


def test_that_check_sees_calls_and_derived_constants():
    source = "from destripe_core.other import A, f\nB = 2 * A\nC = 3\n@kernel\ndef g(x):\n    return f(x) + B + C\n"
    assert foreign_names_in_kernels(source) == {"g": {"f", "B"}}


@pytest.mark.parametrize(
    ("unwritable", "cached"),
    [([], True), (["destripe_core/__pycache__"], True), (["destripe_core/__pycache__", "home"], False)],
)
def test_a_fresh_install_compiles_and_caches_where_it_can(tmp_path, unwritable, cached):
    shutil.copytree(PACKAGE, tmp_path / "destripe_core", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in unwritable:
        (tmp_path / folder).touch()  # A file in its place stops even root.
    environment = {"HOME": str(tmp_path / "home"), "PATH": os.defpath}
    command = [sys.executable, "-c", FIRST_USE]
    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["True", "3.0", str(not cached)]


def test_a_kernel_holds_what_it_calls_so_a_first_run_computes_as_later_ones_do(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    # Too long for LLVM to inline of its own accord.
    body = "".join(f"    x = math.sin(x + {step})\n" for step in range(60))
    (tmp_path / "long_kernels.py").write_text(
        "import math\nfrom destripe_core.kernels import inline, kernel\n"
        f"@inline\ndef lengthy(x):\n{body}    return x\n@kernel\ndef outer(x):\n    return lengthy(x) + lengthy(-x)\n"
    )
    (outer := import_module("long_kernels").outer)(1.0)
    calls = [line for line in outer.inspect_llvm(outer.signatures[0]).splitlines() if " call " in line]
    assert any("sin" in line for line in calls)
    assert not [line for line in calls if "lengthy" in line]
