"""What libraries do on being imported, and a process of our own has no use for. Together it takes a quarter second.

None of this may be applied to a program that imports us. If a library changes, the worst outcome is the slow import.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any


class _StandIn(ModuleType):
    """Gives way to the real module when something in it is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name == "__file__":  # `inspect` asks every module for it.
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def put_off(name: str) -> None:
    """`import name` then costs nothing until the module is used."""
    package, _, last = name.rpartition(".")
    if name not in sys.modules:
        sys.modules[name] = _StandIn(name)
        if package:
            setattr(import_module(package), last, sys.modules[name])


def import_numerics() -> None:
    for name in ("numpy.f2py", "numpy.testing", "yaml"):
        put_off(name)
    with suppress(ImportError):
        # This decorator only adds a table to a function's docstring, which it parses first.
        vars(import_module("scipy._lib._array_api"))["xp_capabilities"] = lambda **_: lambda function: function
    with suppress(ImportError):
        # Numba would search every installed package for extensions.
        vars(import_module("numba.core.entrypoints"))["_already_initialized"] = True


def import_structlog() -> None:
    """Without Rich's tracebacks, which our log lines never have, and without asyncio until it logs in a coroutine."""
    instead = {"rich": None, "asyncio": _StandIn("asyncio")}
    hidden: dict[str, Any] = {name: module for name, module in instead.items() if name not in sys.modules}
    sys.modules.update(hidden)
    try:
        import_module("structlog")
    finally:
        for name, module in hidden.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
