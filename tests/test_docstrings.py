"""`help()` is enough to use every public name."""

import doctest
import inspect
import re

import pytest

pytest.importorskip("sklearn")

import jaxtrans as jt
from jaxtrans._api.result import Bootstrap
from jaxtrans.sklearn import TransformationRegressor
from tests.optional import pyplot


def members(owner):
    own = (base for base in owner.__mro__ if base.__module__.startswith("jaxtrans."))
    for name in sorted({name for base in own for name in vars(base) if name[0] != "_"}):
        member = getattr(owner, name)
        is_ours = getattr(member, "__module__", "").startswith("jaxtrans.")
        if isinstance(member, property) or (inspect.isroutine(member) and is_ours):
            yield f"{owner.__name__}.{name}", member


EXPORTED = {name: getattr(jt, name) for name in jt.__all__ if name != "__version__"}
EXPORTED["TransformationRegressor"] = TransformationRegressor
CLASSES = [jt.Fit, Bootstrap, jt.Transform, jt.Structure, TransformationRegressor]
PUBLIC = EXPORTED | {name: member for owner in CLASSES for name, member in members(owner)}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_every_argument(name):
    member = PUBLIC[name]
    assert member.__doc__
    if callable(member) and member not in (jt.Fit, jt.InputError, jt.FitWarning):
        arguments = {a for a in inspect.signature(member).parameters if a[0] != "_"}
        assert arguments - {"self", "params"} <= set(re.findall(r"\w+", member.__doc__))


def test_functions_and_the_fits_methods_have_an_example():
    calls = [f for name, f in PUBLIC.items() if name in EXPORTED or name.startswith("Fit.")]
    assert [f for f in filter(inspect.isroutine, calls) if ">>>" not in f.__doc__] == []


@pytest.mark.examples
def test_the_examples_print_what_they_say(tmp_path, monkeypatch):
    plt = pyplot()
    monkeypatch.chdir(tmp_path)
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner()
    setup = parser.get_doctest(jt.__doc__, {}, "jaxtrans", None, 0)
    runner.run(setup, clear_globs=False)
    for name, member in PUBLIC.items():
        runner.run(parser.get_doctest(member.__doc__, setup.globs, name, None, 0))
    plt.close("all")
    assert runner.tries > len(setup.examples)
    assert runner.failures == 0
