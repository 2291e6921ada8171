"""A mypy plugin: `abs` of a JAX or NumPy array is one too, where mypy would infer `object`."""

from mypy.plugin import Plugin
from mypy.types import UnionType, get_proper_type


def _same_union(context):
    argument = get_proper_type(context.arg_types[0][0])
    return argument if isinstance(argument, UnionType) else context.default_return_type


class TypedAbs(Plugin):
    def get_function_hook(self, fullname):
        return _same_union if fullname == "builtins.abs" else None


def plugin(version):
    return TypedAbs
