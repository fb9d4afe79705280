"""The expressions inside a formula, such as log(x) or I(x^2).

They are interpreted node by node against a short list of functions and never handed to Python, so
neither a formula nor a saved model can run code.
"""

import ast
import functools
import operator
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrans._data import table as tables
from jaxtrans._data.spellings import check_spellings
from jaxtrans._data.table import Table
from jaxtrans._errors import InputError, count, suggestion

_IN_NUMPY = "log log1p log2 log10 exp expm1 sqrt abs sin cos tanh arcsinh floor"
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _IN_NUMPY.split()}
FUNCTIONS |= {"asinh": np.arcsinh, "I": np.positive}
CATEGORY_MARKS = ("C", "factor")
MOST_DEGREE = 20
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class Variable(NamedTuple):
    """An expression: as the user wrote it, and as Python syntax with columns written Q("name")."""

    label: str
    code: str

    @classmethod
    def column(cls, name: str) -> "Variable":
        return cls(name, f"Q({name!r})")

    def tree(self) -> ast.expr:
        """The syntax tree, checked to hold nothing but what `_evaluate` knows."""
        try:
            tree = ast.parse(self.code, mode="eval").body
            _check(_unwrapped(tree, self.label).inner, self.label)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise InputError(
                f"Cannot read the expression {self.label!r} in the formula."
            ) from error
        return tree

    @property
    def columns(self) -> list[str]:
        return list(_columns_of(self))

    @property
    def degree(self) -> int:
        """The k of poly(x, k); otherwise 0."""
        return _wrapping_of(self).degree

    @property
    def base(self) -> str | None:
        """The level that C(g, base=...) names."""
        return _wrapping_of(self).base

    @property
    def bare(self) -> str:
        """The code of the expression within any C() or poly()."""
        return ast.unparse(_wrapping_of(self).inner)

    @property
    def short_label(self) -> str:
        """The column's name if it is just a column, possibly within C()."""
        return next((name for name in self.columns if self.is_column(name)), self.label)

    @property
    def covariate(self) -> "Variable":
        """The x of poly(x, k); otherwise the variable itself."""
        return Variable(self.label[5 : self.label.rindex(",")], self.bare) if self.degree else self

    @property
    def has_steps(self) -> bool:
        """Whether the last digit of a column can change it: it compares, floors or makes levels."""
        steps = ("floor", *CATEGORY_MARKS)
        return any(isinstance(n, ast.Compare) or _called(n) in steps for n in ast.walk(self.tree()))

    @property
    def outer_function(self) -> str | None:
        """The name of the one that is applied last, apart from I()."""
        node = self.tree()
        while isinstance(node, ast.Call) and _called(node) == "I":
            node = node.args[0]
        return _called(node)

    def lies_within(self, functions: Collection[str]) -> bool:
        """Whether no column enters except through one of some functions."""

        def is_exposed(node: ast.AST) -> bool:
            if _called(node) in functions:
                return False
            inner = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
            return _column_name(node) is not None or any(map(is_exposed, inner))

        return not is_exposed(self.tree())

    def is_column(self, name: str) -> bool:
        """Whether this is that column itself, possibly marked as categorical."""
        return not self.degree and _column_name(_wrapping_of(self).inner) == name

    def takes_as_label(self, name: str) -> bool:
        """Whether a column enters only as C(g), or in comparisons with text such as g == "a"."""
        if self.is_column(name):
            return _called(self.tree()) in CATEGORY_MARKS
        nodes = list(ast.walk(_wrapping_of(self).inner))
        compared = [found[0] for found in map(_text_comparison, nodes) if found]
        return compared.count(name) == list(map(_column_name, nodes)).count(name)

    def is_categorical(self, table: Table) -> bool:
        tree = self.tree()
        name = _column_name(tree)
        if name is not None:
            return tables.is_categorical(name, table.raw(name))
        return _called(tree) in CATEGORY_MARKS

    def as_label(self, table: Table) -> "Variable":
        """After the bar, a number is a label. It is still a number in any other term."""
        name = _column_name(self.tree())
        is_text = name is not None and tables.kind_of(table.raw(name)) == "text"
        if is_text or self.is_categorical(table):
            return self
        return self._replace(code=f"C ( {self.code} )")

    @property
    def names_blank(self) -> bool:
        """Whether it treats blank text as a value, as do I(g == "") and C(g, base="")."""
        texts = (_text_comparison(node) for node in ast.walk(_wrapping_of(self).inner))
        return any(map(tables.is_blank, [self.base, *(found[1] for found in texts if found)]))

    def categories(self, table: Table, levels: Sequence[str] = ()) -> pd.Categorical:
        """Blank text is missing, unless it is named here or is among the `levels` of a fit."""
        tree = _wrapping_of(self).inner
        name = _column_name(tree)
        values = self._numbers(tree, table, own=True) if name is None else table.raw(name)
        keep_blank = self.names_blank or any(map(tables.is_blank, levels))
        found = tables.categories(values, keep_blank=keep_blank)
        check_spellings(self.short_label, values, found, levels)
        return found

    def numbers(self, table: Table) -> np.ndarray:
        """For poly(x, k), those of x."""
        if _called(self.tree()) in CATEGORY_MARKS:
            raise InputError(f"{self.label} is categorical, but a number is needed. Drop the C().")
        return self._numbers(_wrapping_of(self).inner, table, own=False).astype(float, copy=False)

    def _numbers(self, tree: ast.expr, table: Table, *, own: bool) -> np.ndarray:
        if _column_name(tree) is not None:
            return _evaluate(tree, table, own)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(_evaluate(tree, table, own), len(table))
        is_missing = pd.isna if self.names_blank else tables.missing
        gaps = (np.asarray(is_missing(table.raw(name))) for name in self.columns)
        missing = functools.reduce(operator.or_, gaps, np.zeros(len(table), bool))
        undefined = ~np.isfinite(values) & ~missing
        if undefined.any():
            raise InputError(
                f"{self.label} is undefined or infinite in {count(int(undefined.sum()), 'row')}, "
                f"the first being row {table.index[undefined.argmax()]}. Change the expression; "
                "dropping rows by their response would bias the fit. For a response with zeros, "
                "leave it untransformed and use zeros=True; for a covariate, log1p(x) accepts "
                "zeros."
            )
        return np.where(missing, np.nan, values)


@functools.lru_cache(4096)
def _columns_of(variable: Variable) -> tuple[str, ...]:
    names = (_column_name(node) for node in ast.walk(_wrapping_of(variable).inner))
    return tuple(dict.fromkeys(name for name in names if name is not None))


class _Wrapping(NamedTuple):
    """An expression, and the options of any C() or poly() around it."""

    inner: ast.expr
    degree: int = 0
    base: str | None = None


@functools.lru_cache(4096)
def _wrapping_of(variable: Variable) -> _Wrapping:
    return _unwrapped(variable.tree(), variable.label)


def _unwrapped(node: Any, label: str) -> _Wrapping:
    if _called(node) not in (*CATEGORY_MARKS, "poly") or not node.args:
        return _Wrapping(node)
    names, (inner, *rest) = [keyword.arg for keyword in node.keywords], node.args
    rest += [keyword.value for keyword in node.keywords]
    if _called(node) == "poly":
        degree = getattr(rest[0], "value", 0) if len(rest) == 1 else 0
        if names not in ([], ["degree"]) or degree not in range(1, MOST_DEGREE + 1):
            raise InputError(
                f"{label}: poly takes a covariate and a degree from 1 to {MOST_DEGREE}, as in "
                "poly(x, 3). For plain powers write x + I(x^2), and for a curve s(x)."
            )
        return _Wrapping(inner, degree=int(degree))
    if not rest:
        return _Wrapping(inner)
    try:
        base = _column_name(rest[0]) or ast.literal_eval(rest[0])
    except ValueError:
        base = None
    if names != ["base"] or len(rest) > 1 or not isinstance(base, str | int | float):
        raise InputError(
            f'{label} is not supported. A category takes only its base, as in C(g, base="west").'
        )
    return _Wrapping(inner, base=tables.label(base))


def constant(variable: Variable) -> float:
    """The value of an expression such as 24*7; NaN if it is not just a number."""
    if variable.columns or variable.degree:
        return np.nan
    with np.errstate(all="ignore"):
        return float(_evaluate(_wrapping_of(variable).inner, Table({}, pd.RangeIndex(1)), False))


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _column_name(node: Any) -> str | None:
    quoted = _called(node) == "Q" and len(node.args) == 1 and _is_text(node.args[0])
    return node.args[0].value if quoted and not node.keywords else None


def _parts(node: Any) -> tuple[Any, list[ast.expr]]:
    """The function that a node applies, or None if it is not allowed, and its arguments."""
    if isinstance(node, ast.BinOp):
        return _OPERATORS.get(type(node.op)), [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS.get(type(node.op)), [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return _OPERATORS.get(type(node.ops[0])), [node.left, *node.comparators]
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        return FUNCTIONS.get(_called(node) or ""), node.args
    return None, []


def _text_comparison(node: ast.AST) -> tuple[str, str] | None:
    """The column and the text of `column == "text"` or `column != "text"`."""
    function, arguments = _parts(node)
    if function not in (operator.eq, operator.ne) or not _is_text(arguments[1]):
        return None
    name = _column_name(arguments[0])
    return None if name is None else (name, ast.literal_eval(arguments[1]))


def _check(node: Any, label: str) -> None:
    is_number = isinstance(node, ast.Constant) and isinstance(node.value, int | float)
    if is_number or _column_name(node) is not None or _text_comparison(node):
        return
    function, arguments = _parts(node)
    if _called(node) == "poly":
        raise InputError(f"{label}: poly(x, k) makes several columns, so it must stand alone.")
    if function is None:
        allowed = [*FUNCTIONS, *CATEGORY_MARKS]
        unknown = _called(node) and _called(node) not in allowed
        raise InputError(
            "The formula cannot use "
            f"{label!r}.{suggestion(_called(node), allowed) if unknown else ''} It allows "
            "arithmetic, comparisons, s(x), s(x1, x2), poly(x, k) and these functions of one "
            f"argument: {', '.join(allowed)}. Compute anything else as a column beforehand."
        )
    for argument in arguments:
        _check(argument, label)


def _evaluate(node: ast.expr, table: Table, own: bool) -> np.ndarray:
    """In float64 or, if `own`, in the columns' own precision, so that a float32 0.2 equals 0.2."""
    if isinstance(node, ast.Constant):
        return np.asarray(np.float64(str(node.value + 0)))  # type: ignore[operator]
    name = _column_name(node)
    if name is not None:
        values = tables.numbers(name, table.raw(name), is_covariate=True)
        return values.astype(tables.precision(table.raw(name))) if own else values
    function, arguments = _parts(node)
    compared = _text_comparison(node)
    if compared:
        labels = np.asarray(tables.categories(table.raw(compared[0]), keep_blank=True), object)
        return np.asarray(function(labels, compared[1]), float)
    steps = isinstance(node, ast.Compare) or function is np.floor
    parts = [_evaluate(argument, table, own or steps) for argument in arguments]
    # As in pandas, a constant takes the precision of the column that it meets.
    dtype = np.result_type(*([part for part in parts if part.ndim] or parts))
    result = function(*(part.astype(dtype, copy=False) for part in parts))
    return np.asarray(result, dtype if own else float)
