"""Kernels that an earlier run has compiled are loaded ahead of their first call."""

from importlib import import_module, reload
from pathlib import Path
from pkgutil import walk_packages

from numba.extending import is_jitted

import destripe_core
from destripe_core import kernels

SOURCE = """
from destripe_core.kernels import kernel

@kernel
def damaged(x):
    return x + 1

@kernel
def doubled(x):
    return 2 * x

@kernel
def unused(x):
    return x
"""


def test_only_what_was_compiled_before_is_loaded_and_a_damaged_cache_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "_cached", [])
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "some_kernels.py").write_text(SOURCE)
    earlier = import_module("some_kernels")
    assert (earlier.damaged(1), earlier.doubled(1), earlier.doubled(1.5)) == (2, 2, 3)
    (index,) = Path(earlier.damaged.stats.cache_path).glob("*damaged*.nbi")
    index.write_bytes(b"no index")

    later = reload(earlier)
    kernels.load_cached()
    assert [len(each.signatures) for each in (later.damaged, later.doubled, later.unused)] == [0, 2, 0]
    assert (later.doubled(4), later.doubled.stats.cache_misses) == (8, {})


def test_no_compiled_function_calls_a_cached_kernel():
    """Those are loaded without the bitcode that their callers would need."""
    names = [module.name for module in walk_packages(destripe_core.__path__, "destripe_core.")]
    compiled = {item for name in names for item in vars(import_module(name)).values() if is_jitted(item)}
    calls = {
        (function.py_func.__name__, name)
        for function in compiled
        for name in function.py_func.__code__.co_names
        if any(function.py_func.__globals__.get(name) is cached for cached in kernels._cached)
    }
    assert len(compiled) > len(kernels._cached) > 40
    assert not calls


def test_a_kernel_holds_what_it_calls_so_a_first_run_computes_as_later_ones_do(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "_cached", [])
    monkeypatch.syspath_prepend(tmp_path)
    # Too long for LLVM to inline of its own accord.
    body = "".join(f"    x = math.sin(x + {step})\n" for step in range(60))
    (tmp_path / "long_kernels.py").write_text(
        "import math\nfrom destripe_core.kernels import inner, kernel\n"
        f"@inner\ndef lengthy(x):\n{body}    return x\n@kernel\ndef outer(x):\n    return lengthy(x) + lengthy(-x)\n"
    )
    (outer := import_module("long_kernels").outer)(1.0)
    calls = [line for line in outer.inspect_llvm(outer.signatures[0]).splitlines() if " call " in line]
    assert any("sin" in line for line in calls)
    assert not [line for line in calls if "lengthy" in line]
