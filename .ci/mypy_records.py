"""A mypy plugin that checks the use of `RecordArray`.

It checks that `array["name"]` is a field of the array's record. And since NumPy's stubs give an
element of an array of indices the type Any, it tells mypy that in compiled code, which cannot
index by an array, such an index picks one record.
"""

from collections.abc import Callable

from mypy.nodes import FuncDef, StrExpr, Var
from mypy.plugin import MethodContext, Plugin
from mypy.types import AnyType, Instance, Type, get_proper_type

COMPILING = {"kernel", "routine", "subroutine"}


def _is_compiled(context: MethodContext) -> bool:
    function = context.api.scope.current_function()
    if not isinstance(function, FuncDef):
        return False
    symbol = context.api.tree.names.get(function.name)
    decorators = getattr(symbol and symbol.node, "original_decorators", [])
    return any(getattr(decorator, "name", "") in COMPILING for decorator in decorators)


def _indexed(context: MethodContext) -> Type:
    record, key = get_proper_type(context.type.args[0]), context.args[0][0]
    if isinstance(key, StrExpr) and isinstance(record, Instance):
        field = record.type.get(key.value)
        if field is None or not isinstance(field.node, Var):
            context.api.fail(f'"{record.type.name}" has no field "{key.value}"', key)
    if isinstance(get_proper_type(context.arg_types[0][0]), AnyType) and _is_compiled(context):
        return record
    return context.default_return_type


class RecordPlugin(Plugin):
    def get_method_hook(self, fullname: str) -> Callable[[MethodContext], Type] | None:
        return _indexed if fullname.endswith(".records.RecordArray.__getitem__") else None


def plugin(version: str) -> type[Plugin]:
    return RecordPlugin
