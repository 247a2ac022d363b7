"""What is left out of a library's import is still there when it is wanted."""

import sys
from importlib import import_module

from agri_destripe.granule.sandbox import borrowed_sandbox
from agri_destripe.machine.imports import import_structlog, put_off


def test_a_module_that_is_put_off_is_imported_at_its_first_use(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "outer" / "slow").mkdir(parents=True)
    (tmp_path / "outer/slow/__init__.py").write_text("import outer\nouter.imports += 1\nANSWER = 42")
    (tmp_path / "outer/slow/part.py").write_text("ANSWER = 43")
    (tmp_path / "outer/__init__.py").write_text("imports = 0")
    put_off("outer.slow")
    outer, early = import_module("outer"), import_module("outer.slow")
    assert (outer.slow, hasattr(early, "__file__"), outer.imports) == (early, False, 0)
    assert import_module("outer.slow.part").ANSWER == 43
    assert (early.ANSWER, outer.slow.ANSWER, outer.imports) == (42, 42, 1)


def test_richs_tracebacks_can_be_imported_after_structlog(monkeypatch):
    monkeypatch.delitem(sys.modules, "rich.traceback", raising=False)
    import_structlog()
    assert import_module("rich.traceback").Traceback


def test_the_child_is_spared_scipys_work_on_docstrings():
    """This fails when SciPy has moved what is replaced, and the child has become slower to start."""
    docstring = "__import__('scipy').ndimage.uniform_filter.__doc__"
    with borrowed_sandbox(120) as sandbox:
        assert len(sandbox.call(eval, docstring)) < len(eval(docstring))
