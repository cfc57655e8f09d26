"""A derivative that would be wrong raises an error instead."""

import functools
from typing import Any, NoReturn

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ddjax.errors import UnavailableError
from ddjax.numerics import xp
from ddjax.numerics.arrays import Tree


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def first_order_only(value: Tree, what: str) -> Tree:
    """Float arrays, with their first derivative. A second one raises "{what} is not available".

    It raises while the derivative is traced, even if the caller goes on to discard the value.
    """
    return value


@first_order_only.defjvp
def _first_order_jvp(what: str, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    message = f"{what} is not available; take differences of the derivative below it"
    return first_order_only(*primals, what), _guarded(tangents[0], primals, message)


def by_rule_only(result: Tree, arguments: Any) -> Tree:
    """For the body of a custom_jvp whose own derivative in these arguments would be wrong.

    Reverse mode through a scan replaces such a function by its body, so that the next derivative
    misses the rule.
    """
    message = (
        "a second derivative in reverse mode is not available inside lax.scan or lax.map, in which "
        "thousands of units are designed too; use jax.jacfwd twice"
    )
    return _guarded(result, arguments, message)


def _guarded(tree: Tree, arguments: Any, message: str) -> Tree:
    if xp.is_on_host():
        return tree
    one = _one.bind(*jax.tree.leaves(arguments), message=message)
    return jax.tree.map(lambda leaf: one.astype(leaf.dtype) * leaf, tree)


def _refuse(*_: Any, message: str) -> NoReturn:
    raise UnavailableError(message)


# The number 1 as a function of any arrays, without a derivative. Unlike a custom rule, a primitive
# survives every transformation, and XLA removes the product with it.
_one = Primitive("ddjax_one")
_one.def_impl(lambda *_, message: jax.numpy.ones((), np.float32))
_one.def_abstract_eval(lambda *_, message: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_one, mlir.lower_fun(_one.impl, multiple_results=False))
batching.primitive_batchers[_one] = lambda arrays, _, **named: (_one.bind(*arrays, **named), None)
ad.primitive_jvps[_one] = _refuse
