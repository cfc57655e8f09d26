"""Every public name explains itself: its docstring, its types, and an example that runs."""

import dataclasses
import doctest
import inspect
import re
import typing

import jax
import pytest

import ddjax
from ddjax.proof.claim import Claim

NAMES = [name for name in ddjax.__all__ if callable(getattr(ddjax, name))]


def sections(value):
    """The text under each heading of the docstring."""
    _, *parts = re.split(r"^(\w+):$", inspect.cleandoc(value.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def is_made_from_arguments(value):
    return not (inspect.isclass(value) and issubclass(value, BaseException | int))


def parameters(value):
    return inspect.signature(value).parameters.values() if is_made_from_arguments(value) else ()


def docstring_faults(value):
    found = sections(value)
    if inspect.isfunction(value):
        yield from (f"no {s}" for s in ("Args", "Returns", "Raises", "Example") if s not in found)
    elif not value.__doc__ or value.__doc__.startswith(f"{value.__name__}("):
        yield "no docstring"
    listed = found.get("Args", "") + found.get("Attributes", "")
    described = re.findall(r"\w+", " ".join(re.findall(r"^    (\S[^:\n]*):", listed, re.MULTILINE)))
    for parameter in parameters(value):
        if parameter.name not in described and not is_inherited(value, parameter.name):
            yield f"{parameter.name} is not described"


def is_inherited(value, name):
    bases = filter(dataclasses.is_dataclass, getattr(value, "__mro__", ())[1:])
    return any(field.name == name for base in bases for field in dataclasses.fields(base))


def is_vague(annotation):
    """Whether it is missing, or has Any outside NumPy's own ArrayLike."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        return bool(re.search(r"\bAny\b", annotation))
    if getattr(annotation, "__module__", "").startswith("numpy"):
        return False
    missing = annotation is typing.Any or annotation is inspect.Parameter.empty
    return missing or any(map(is_vague, typing.get_args(annotation)))


def own_types(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("ddjax."):
        yield annotation
    for part in typing.get_args(annotation):
        yield from own_types(part)


def signature_faults(value):
    # Equinox annotates a converted field as its converter does, so the field's own type counts.
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    converted = {field.name: field.type for field in fields if "converter" in field.metadata}
    for parameter in parameters(value):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"**{parameter.name} hides its keywords"
        elif is_vague(converted.get(parameter.name, parameter.annotation)):
            yield f"{parameter.name} has no real type"
    if inspect.isfunction(value):
        result = inspect.signature(value).return_annotation
        if is_vague(result):
            yield "the result has no real type"
        for kind in own_types(result):
            if getattr(ddjax, kind.__name__, None) is not kind:
                yield f"{kind.__name__} cannot be imported from ddjax"


@pytest.mark.parametrize("name", NAMES)
def test_a_name_has_a_whole_docstring_and_real_types(name):
    value = getattr(ddjax, name)
    faults = [*docstring_faults(value), *signature_faults(value)]
    assert not faults, "; ".join(faults)


def test_the_rules_notice_each_fault():
    def careless(level: list[typing.Any], plain, **rest) -> Claim:
        """Args:
        nothing: of use.
        """

    assert len(list(docstring_faults(careless))) == 6
    assert len(list(signature_faults(careless))) == 4


@pytest.mark.parametrize("name", [n for n in NAMES if ">>>" in (getattr(ddjax, n).__doc__ or "")])
def test_an_example_runs(name, tmp_path, monkeypatch):
    """With float64 off, as at a fresh prompt."""
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(ddjax, name).__doc__, {}, name, None, 0)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    with jax.enable_x64(False):
        failed, attempted = runner.run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)
