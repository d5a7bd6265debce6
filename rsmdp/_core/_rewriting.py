"""Rewrite a kernel's source so that it runs on the values of `_plain_values`.

========================  ==============================  ==================================
The kernel has            It becomes                      Because
========================  ==============================  ==================================
``a[i, j]``               ``a.entries[i, j]``             A `Matrix` keeps its view there.
``a[i:j] = x``            ``to_numpy(a)[i:j] = x``        A view cannot be filled.
``a[b[i:j]]``             ``take(a, b[i:j])``             Nor indexed by another.
``a.size``, ``a.sum()``   ``size_of(a)``, ``method(…)``   A view has neither.
``x / y``, ``~x``         ``divide(x, y)``, ``invert``    Python's rules are not a machine's.
``np.int64(x)``, ``max``  ``signed(x)``, ``larger``       They are faster.
A loop that may be long   One that checks the deadline    Compiling may have become cheaper.
========================  ==============================  ==================================
"""

import ast
from collections.abc import Callable

import numpy as np

from rsmdp._core import _plain_values as plain

#: The name by which rewritten code calls the function that checks its deadline.
CHECK_DEADLINE = "__check_deadline"

_CASTS: dict[str, Callable[..., object]] = {
    "np.int32": int,
    "np.int64": plain.signed,
    "np.uint64": plain.unsigned,
    "np.float32": float,
    "np.float64": float,
}
_OF_TWO_NUMBERS = {"max": plain.larger, "min": plain.smaller}
_LOW_32_BITS = 2**32 - 1


def rewritten(definition: ast.FunctionDef) -> tuple[ast.Module, dict[str, object]]:
    """Return a module that defines the plain version, and the further names that it needs.

    The function has no decorators, annotations or defaults. ``definition`` is used up.
    """
    rewriter = _Rewriter()
    definition.decorator_list = []
    definition.returns = None
    definition.args.defaults = []
    for argument in definition.args.args:
        argument.annotation = None
    module = ast.Module([rewriter.visit(definition)], type_ignores=[])
    return ast.fix_missing_locations(module), rewriter.helpers


def _is_slice_of_array(node: ast.expr) -> bool:
    return isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Slice)


def _is_cast_to_unsigned(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "np.uint64"


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self.helpers: dict[str, object] = {}

    def _call(self, helper: Callable[..., object], *arguments: ast.expr) -> ast.expr:
        name = f"__{helper.__name__}"
        self.helpers[name] = helper
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.slice, ast.Tuple):
            if not any(isinstance(index, ast.Slice) for index in node.slice.elts):
                node.value = ast.Attribute(node.value, "entries", ast.Load())
        elif isinstance(node.slice, ast.Slice) and isinstance(node.ctx, ast.Store):
            node.value = self._call(plain.to_numpy, node.value)
        elif _is_slice_of_array(node.slice) and isinstance(node.ctx, ast.Load):
            return self._call(plain.take, node.value, node.slice)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        self.generic_visit(node)
        if node.attr == "size":
            return self._call(plain.size_of, node.value)
        if node.attr == "dtype":
            node.value = self._call(plain.to_numpy, node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        self.generic_visit(node)
        if name == "np.uint32":
            return ast.BinOp(node.args[0], ast.BitAnd(), ast.Constant(_LOW_32_BITS))
        if name in _CASTS:
            return self._call(_CASTS[name], *node.args)
        if name in _OF_TWO_NUMBERS and len(node.args) == 2:
            return self._call(_OF_TWO_NUMBERS[name], *node.args)
        if isinstance(node.func, ast.Attribute) and not name.startswith(("np.", "math.")):
            node.func = self._call(plain.method, node.func.value, ast.Constant(node.func.attr))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        is_hashing = isinstance(node.op, ast.Mult) and _is_cast_to_unsigned(node.right)
        self.generic_visit(node)
        if is_hashing:  # The product must wrap round, even if its factors are small.
            node.right = self._call(np.uint64, node.right)
        if isinstance(node.op, ast.Div):
            return self._call(plain.divide, node.left, node.right)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        if not isinstance(node.op, ast.Div):
            self.generic_visit(node)
            return node
        before = ast.parse(ast.unparse(node.target), mode="eval").body
        quotient = ast.BinOp(before, ast.Div(), node.value)
        return ast.Assign([self.visit(node.target)], self.visit(quotient))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return self._call(plain.invert, node.operand)
        return node

    def visit_For(self, node: ast.For) -> ast.stmt:
        return self._checking_the_deadline(node)

    def visit_While(self, node: ast.While) -> ast.stmt:
        return self._checking_the_deadline(node)

    def _checking_the_deadline(self, loop: ast.For | ast.While) -> ast.stmt:
        """A ``for`` with no loop inside makes one pass over a small array, and needs no check."""
        n_loops = sum(isinstance(each, ast.For | ast.While) for each in ast.walk(loop))
        self.generic_visit(loop)
        if n_loops > 1 or isinstance(loop, ast.While):
            check = ast.Call(ast.Name(CHECK_DEADLINE, ast.Load()), [], [])
            loop.body.insert(0, ast.Expr(check))
        return loop
