"""The base class of jaxlag's immutable pytrees."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self

import jax

from jaxlag._base.arrays import is_traced
from jaxlag._base.devices import concretely


class PyTree:
    """An immutable pytree whose constructor checks its input and whose unflattening does not.

    `_children` and `_static` name the fields. Users' checkpoints hold the names and the order of
    the children, so both are part of the public API.
    """

    _children: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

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
            return cls._unchecked(**dict(zip(names, (*static, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        tree = object.__new__(cls)
        tree._assign(**fields)
        return tree

    def _assign(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _with(self, **changes: Any) -> Self:
        return self._unchecked(**{**self.__getstate__(), **changes})

    def _remember(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """A value derived from the fields, kept beside them when they are concrete."""
        memo = vars(self).setdefault("_memo", {})
        key = (key, jax.config.read("jax_enable_x64"))
        if key not in memo:
            if is_traced(self):
                return build()
            memo[key] = concretely(build)
        return memo[key]

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self._children + self._static}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one to set {name}.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: {name} cannot be deleted.")
