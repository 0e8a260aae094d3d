"""The reference is complete, and the examples in the docstrings run."""

import doctest
import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

import hmjax

PACKAGE = Path(hmjax.__file__).parent
REFERENCE = PACKAGE.parent / "docs" / "reference"
PUBLIC_MODULES = ["hmjax", "hmjax.markov.recursions"]
"""The modules that users import from. One that is in another's `__all__` is public too."""

OPTIONS_BY_ENTRY = {
    name: options
    for page in sorted(REFERENCE.glob("*.rst"))
    for name, options in re.findall(
        r"^\.\. auto\w+:: (\S+)\n((?:   .*\n)*)", page.read_text("utf-8"), re.MULTILINE
    )
}
MODULES_WITH_EXAMPLES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in file.read_text("utf-8")
]


def public_names(modules=PUBLIC_MODULES):
    for module in modules:
        for name in (f"{module}.{name}" for name in resolve_name(module).__all__):
            yield from public_names([name]) if inspect.ismodule(resolve_name(name)) else [name]


def own_docstring(entry):
    """A dataclass or named tuple without a docstring is given its signature as one."""
    text = entry.__doc__ or ""
    return "" if text.startswith(f"{entry.__name__}(") else text


def shown_methods(name):
    """The methods and properties that the reference shows in the entry of this name."""
    entry, options = resolve_name(name), OPTIONS_BY_ENTRY[name]
    if not inspect.isclass(entry) or ":no-members:" in options:
        return set()
    kinds = (property, cached_property, classmethod, staticmethod)
    return {
        method
        for base in entry.__mro__
        if base.__module__.startswith("hmjax")
        for method, member in vars(base).items()
        if inspect.isfunction(member) or isinstance(member, kinds)
        if not method.startswith("_") and method not in re.findall(r"\w+", options)
    }


def test_every_public_name_has_an_entry():
    assert [name for name in public_names() if name not in OPTIONS_BY_ENTRY] == []


def test_every_entry_has_a_docstring():
    assert [name for name in OPTIONS_BY_ENTRY if not own_docstring(resolve_name(name))] == []


def test_every_public_name_has_an_example():
    assert [
        name for name in public_names() if ">>> " not in own_docstring(resolve_name(name))
    ] == []


def test_every_public_method_has_a_docstring():
    lacking = [
        f"{name}.{method}"
        for name in OPTIONS_BY_ENTRY
        for method in sorted(shown_methods(name))
        if not any(
            inspect.getdoc(getattr(base, method))
            for base in resolve_name(name).__mro__
            if method in vars(base)
        )
    ]
    assert lacking == []


SLOWEST = ("hmjax.markov.observations.", "hmjax.fisheries.otoliths.", "hmjax.core.sampling.")


@pytest.mark.long
@pytest.mark.parametrize(
    "module",
    [
        pytest.param(module, marks=[pytest.mark.thorough] * module.startswith(SLOWEST))
        for module in MODULES_WITH_EXAMPLES
    ],
)
def test_examples_print_what_they_show(module, tmp_path_factory, monkeypatch):
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    # Without the module's own names, an example must import what a user would have to.
    for example in doctest.DocTestFinder().find(import_module(module), globs={}):
        if example.examples:
            monkeypatch.chdir(tmp_path_factory.mktemp("example"))
            runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0
