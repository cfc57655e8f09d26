"""vmap for NumPy: a function of one unit runs on all units at once, and nothing is compiled.

`Lanes` looks like one unit's array, and holds those of all units along a hidden last axis. NumPy
hands each function that meets it to the rules below. One without a rule runs lane by lane.
"""

import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

_lanes = contextvars.ContextVar("lanes", default=0)
_RULES: dict[Any, Callable[..., Any]] = {}


def _as_method(function: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: _RULES[function](*args, **kwargs)


class Lanes(np.lib.mixins.NDArrayOperatorsMixin):
    """Like a JAX array it is never changed: `a += b` makes a new one."""

    __slots__ = ("count", "dtype", "ndim", "shape", "values")

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.dtype, self.count = values, values.dtype, values.shape[-1]
        self.shape, self.ndim = values.shape[:-1], values.ndim - 1

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *inputs: Any, **__: Any) -> "Lanes":
        return _matmul(*inputs) if ufunc is np.matmul else _entrywise(ufunc, *inputs)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if function in _RULES:
            return _RULES[function](*args, **kwargs)
        return _lane_by_lane(function, *args, **kwargs)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("this value differs from unit to unit")

    __bool__ = __array__

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Lanes"]:
        return map(Lanes, self.values)

    def __getitem__(self, index: Any) -> "Lanes":
        index = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, Lanes) for part in index):
            return _lane_by_lane(lambda array, *parts: array[parts], self, *index)
        return Lanes(self.values[*index, :])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "Lanes":
        return Lanes(self.values.transpose(*range(self.ndim)[::-1], self.ndim))

    @property
    def mT(self) -> "Lanes":
        return Lanes(self.values.swapaxes(-2, -3))

    def astype(self, dtype: Any) -> "Lanes":
        return Lanes(self.values.astype(dtype))

    def reshape(self, *shape: Any) -> "Lanes":
        shape = shape[0] if isinstance(shape[0], tuple) else shape
        return _from_first(_first(self).reshape(self.count, *shape))

    sum, mean, all, any = map(_as_method, (np.sum, np.mean, np.all, np.any))
    max, min, argmax = map(_as_method, (np.max, np.min, np.argmax))


def vmap(function: Callable[..., Any], *arguments: Any) -> Any:
    """Over the first axis of all arguments. Within another vmap, each entry gets all its lanes."""
    count, outer = len(jax.tree.leaves(arguments)[0]), _lanes.get()

    def into(leaf: Any) -> Lanes:
        if outer:
            leaf = np.moveaxis(_in_full(leaf, outer), -1, 1).reshape(count * outer, *leaf.shape[1:])
        return _from_first(leaf)

    def out_of(leaf: Any) -> Any:
        leaf = _first(Lanes(_in_full(leaf, count * (outer or 1))))
        return (
            Lanes(np.moveaxis(leaf.reshape(count, outer, *leaf.shape[1:]), 1, -1))
            if outer
            else leaf
        )

    token = _lanes.set(count * (outer or 1))
    try:
        return jax.tree.map(out_of, function(*jax.tree.map(into, arguments)))
    finally:
        _lanes.reset(token)


def all_at_once(function: Callable[..., Any], *arrays: Any) -> Any:
    """Call function(*arrays, batch=...), with any lanes as a first axis of that shape."""
    if not (count := _count(*arrays)):
        return function(*arrays)
    whole = (_first(Lanes(_in_full(array, count))) for array in arrays)
    return list(map(_from_first, function(*whole, batch=(count,))))


def updated(array: Any, index: Any, values: Any, *, add: bool) -> Any:
    """A copy with these values at the index, or added there."""
    index = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, Lanes) for part in index):
        return _lane_by_lane(functools.partial(updated, add=add), array, index, values)
    if count := _count(array, values):
        return Lanes(
            updated(_in_full(array, count), (*index, slice(None)), _hidden(values, count), add=add)
        )
    copy = np.array(array)
    if add:
        np.add.at(copy, index, values)
    else:
        copy[index] = values
    return copy


def picked(array: Any, index: Any) -> Any:
    """array[index] for one number, which NumPy refuses if that alone differs from unit to unit."""
    if not isinstance(index, Lanes):
        return array[index]
    count = _count(array, index)
    return _from_first(_in_full(array, count)[_in_full(index, count), ..., np.arange(count)])


def _hidden(value: Any, count: int) -> Any:
    """With the axis of the lanes, along which it broadcasts if all units share it."""
    if isinstance(value, Lanes):
        return _in_full(value, count)
    return value[..., None] if isinstance(value, np.ndarray) and value.ndim else value


def _in_full(value: Any, count: int) -> np.ndarray:
    """The lanes of an outer vmap are repeated."""
    if not isinstance(value, Lanes):
        return np.broadcast_to(np.asarray(value)[..., None], (*np.shape(value), count))
    return value.values if value.count == count else np.tile(value.values, count // value.count)


def _count(*values: Any) -> int:
    return max([value.count for value in values if isinstance(value, Lanes)], default=0)


def _first(array: Lanes) -> np.ndarray:
    return array.values.transpose(array.ndim, *range(array.ndim))


def _from_first(values: np.ndarray) -> Lanes:
    return Lanes(values.transpose(*range(1, values.ndim), 0))


def _lane_by_lane(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    leaves, structure = jax.tree.flatten((args, kwargs))
    each = []
    for k in range(_count(*leaves)):
        lane = [
            leaf.values[..., k % leaf.count] if isinstance(leaf, Lanes) else leaf for leaf in leaves
        ]
        args, kwargs = jax.tree.unflatten(structure, lane)
        each.append(function(*args, **kwargs))
    return jax.tree.map(lambda *results: _from_first(np.stack(results)), *each)


def _matmul(left: Any, right: Any) -> Lanes:
    if right.ndim == 1:
        return _matmul(left, right[:, None])[..., 0]
    if left.ndim == 1:
        return _matmul(left[None], right)[..., 0, :]
    rank, count = max(left.ndim, right.ndim), _count(left, right)
    left, right = (
        _first(Lanes(_in_full(one[(None,) * (rank - one.ndim)], count)))
        if isinstance(one, Lanes)
        else one
        for one in (left, right)
    )
    return _from_first(np.ascontiguousarray(left) @ np.ascontiguousarray(right))


def _visible(axis: Any, ndim: int) -> Any:
    """An axis, or several, counted from the front. None stands for all."""
    if axis is None:
        return tuple(range(ndim))
    return tuple(one % ndim for one in axis) if isinstance(axis, tuple) else axis % ndim


def _entrywise(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Lanes:
    count = _count(*args)
    return Lanes(function(*[_hidden(value, count) for value in args], **kwargs))


def _reduced(function: Callable[..., Any], array: Lanes, axis: Any = None, **rest: Any) -> Lanes:
    return Lanes(function(array.values, axis=_visible(axis, array.ndim), **rest))


def _along(
    function: Callable[..., Any], array: Lanes, *args: Any, axis: Any = None, **rest: Any
) -> Any:
    """NumPy flattens an array without an axis, which here must be a vector."""
    assert axis is not None or array.ndim == 1
    return Lanes(function(array.values, *args, axis=(axis or 0) % array.ndim, **rest))


def _concatenate(parts: Sequence[Any], axis: int = 0) -> Lanes:
    count = _count(*parts)
    whole = [_first(Lanes(_in_full(part, count))) for part in parts]
    return _from_first(np.concatenate(whole, axis + (axis >= 0)))


def _stack(parts: Sequence[Any], axis: int = 0) -> Lanes:
    count = _count(*parts)
    whole = [_first(Lanes(_in_full(part, count))) for part in parts]
    return _from_first(np.stack(whole, axis + (axis >= 0)))


def _split(array: Lanes, ends: Any, axis: int = 0) -> list[Lanes]:
    return list(map(Lanes, np.split(array.values, ends, axis % array.ndim)))


def _pad(array: Lanes, widths: Any, constant_values: Any = 0) -> Lanes:
    before, after = np.broadcast_to(widths, (array.ndim, 2)).T
    shape = (array.count, *(before + array.shape + after))
    padded = np.full(shape, constant_values, array.dtype)
    padded[:, *map(slice, before, before + array.shape)] = _first(array)
    return _from_first(padded)


def _diagonal(array: Lanes, axis1: int = 0, axis2: int = 1) -> Lanes:
    return _from_first(_first(array).diagonal(0, axis1 + (axis1 >= 0), axis2 + (axis2 >= 0)))


def _diag(vector: Lanes) -> Lanes:
    index = np.arange(len(vector))
    return updated(np.zeros((len(index),) * 2, vector.dtype), (index, index), vector, add=False)


def _broadcast_to(array: Lanes, shape: Any) -> Lanes:
    shape = shape if isinstance(shape, tuple) else (shape,)
    return Lanes(np.broadcast_to(array.values, (*shape, array.count)))


for _rule, _functions in (
    (_entrywise, (np.where, np.clip, np.nan_to_num, np.zeros_like, np.ones_like)),
    (_reduced, (np.sum, np.mean, np.all, np.any, np.max, np.min)),
    (_along, (np.cumsum, np.argmin, np.argmax, np.roll, np.take, np.argsort)),
):
    _RULES |= {function: functools.partial(_rule, function) for function in _functions}
_RULES |= {
    np.shape: lambda array: array.shape,
    np.ndim: lambda array: array.ndim,
    np.concatenate: _concatenate,
    np.stack: _stack,
    np.split: _split,
    np.pad: _pad,
    np.diagonal: _diagonal,
    np.diag: _diag,
    np.broadcast_to: _broadcast_to,
    np.hstack: lambda parts: _concatenate(parts, axis=int(parts[0].ndim > 1)),
    np.append: lambda vector, last: _concatenate([vector, last * np.ones(1, bool)]),
    np.trace: lambda matrix: _diagonal(matrix).sum(),
    np.outer: lambda left, right: left[:, None] * right,
}
