"""The base class of jaxlag's immutable pytrees, and the plain functions that work on them."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, TypeVar

import jax

from jaxlag._base.arrays import is_traced
from jaxlag._base.devices import concretely

_Tree = TypeVar("_Tree", bound="PyTree")
_Value = TypeVar("_Value")

STORED: dict[str, Callable[..., Any]] = {}
"""How to build each class from its fields. Pickles hold these names, so never rename a class."""


class PyTree:
    """An immutable pytree whose constructor checks its input and whose unflattening does not.

    `_children` and `_static` name the fields. Users' checkpoints hold the names and the order of
    the children, so both are part of the public API. `_defaults` holds the values of the static
    fields that a pickle from an earlier release lacks.
    """

    _children: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    _defaults: ClassVar[tuple[tuple[str, Any], ...]] = ()

    def __init_subclass__(cls) -> None:
        keys = [jax.tree_util.GetAttrKey(name) for name in cls._children]
        names = cls._static + cls._children

        def flatten(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
            fields = vars(tree)
            return [fields[k] for k in cls._children], tuple(fields[k] for k in cls._static)

        def flatten_with_keys(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
            children, static = flatten(tree)
            return list(zip(keys, children, strict=True)), static

        def unflatten(static: tuple[Any, ...], children: Any) -> PyTree:
            return unchecked(cls, **dict(zip(names, (*static, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        if cls.__module__.startswith("jaxlag."):
            STORED[cls.__name__] = functools.partial(unchecked, cls)

    def _assign(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __reduce__(self) -> Any:
        ours = type(self).__module__.startswith("jaxlag.")
        how: Any = (restore, (type(self).__name__, {})) if ours else (object.__new__, (type(self),))
        return *how, fields(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(self._defaults, **state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one to set {name}.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: {name} cannot be deleted.")


def unchecked(cls: type[_Tree], /, **fields: Any) -> _Tree:
    """An object with these fields, which its constructor has not seen."""
    tree = object.__new__(cls)
    vars(tree).update(cls._defaults, **fields)
    return tree


def fields(tree: PyTree) -> dict[str, Any]:
    """The children and the static fields, by name."""
    return {name: vars(tree)[name] for name in tree._children + tree._static}


def changed(tree: _Tree, /, **changes: Any) -> _Tree:
    """An unchecked copy with some fields replaced."""
    return unchecked(type(tree), **fields(tree) | changes)


def remember(tree: PyTree, key: Hashable, build: Callable[[], _Value]) -> _Value:
    """A value derived from the fields, kept beside them when they are concrete."""
    return keep(tree, key, lambda: build() if is_traced(tree) else concretely(build))


def keep(tree: PyTree, key: Hashable, build: Callable[[], _Value]) -> _Value:
    """`remember`, for a value that a user's function may make traced though the fields are not."""
    memo = vars(tree).setdefault("_memo", {})
    key = (key, jax.config.read("jax_enable_x64"))
    if key not in memo:
        if is_traced(value := build(), tree):
            return value
        memo[key] = value
    return memo[key]


def restore(name: str, fields: dict[str, Any]) -> Any:
    """What a pickle calls, as `jaxlag._restore`, so that it names no module that may move."""
    return STORED[name](**fields)


restore.__module__, restore.__qualname__ = "jaxlag", "_restore"
