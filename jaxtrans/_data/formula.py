"""From a formula to terms. formulaic expands the operators; the expressions stay with us."""

import itertools
import re
import unicodedata
from typing import NamedTuple

from jaxtrans._data.expressions import Variable
from jaxtrans._errors import InputError

_TOKEN = re.compile(
    r"""`[^`]*`|"[^"]*"|'[^']*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"""
    r"|[\w.\u0300-\u036f]+|\*\*|[<>=!]=|\S"
)
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_EXAMPLE = 'Write it like "wage ~ s(education) + region".'


class Factor(NamedTuple):
    """One operand of the formula: an expression, or the arguments of s()."""

    variables: tuple[Variable, ...]
    smooth: bool = False


class Formula(NamedTuple):
    response: Variable
    terms: list[tuple[Factor, ...]]


def _is_name(token: str) -> bool:
    return bool(re.match(r"`.|[\w.]", token)) and not _NUMBER.fullmatch(token)


def names_in(formula: str) -> tuple[list[str], bool]:
    """The columns that a formula names, and whether it has a dot, which stands for all others."""
    tokens = ["", *_TOKEN.findall(formula), ""]
    names = [
        token.strip("`") if _is_name(token) else token[1:-1]
        for at, token in enumerate(tokens[:-1])
        if (_is_name(token) and tokens[at + 1] != "(") or tokens[at - 2 : at] == ["Q", "("]
    ]
    return [name for name in names if name != "."], "." in names


def _variable(tokens: list[str], columns: list[str]) -> Variable:
    # An accent can be typed as one character or as two.
    spellings = {unicodedata.normalize("NFC", name): name for name in columns}
    code, shown = [], []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if _is_name(token) and following != "(":
            name = token.strip("`")
            name = (
                name if name in columns else spellings.get(unicodedata.normalize("NFC", name), name)
            )
            code.append(Variable.column(name).code)
            shown.append(name)
        else:
            code.append("**" if token == "^" else re.sub(r"^(np|numpy)\.", "", token))
            shown.append(token)
    variable = Variable("".join(shown), " ".join(code))
    variable.tree()
    return (
        Variable.column(tokens[2][1:-1])
        if tokens[:2] == ["Q", "("] and len(tokens) == 4
        else variable
    )


def _closing(tokens: list[str], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at] == "(") - (tokens[at] == ")")
        if depth == 0:
            return at
    raise InputError(f"The formula has a bracket that is never closed. {_EXAMPLE}")


def _factor(tokens: list[str], columns: list[str]) -> Factor:
    if tokens[:2] != ["s", "("]:
        return Factor((_variable(tokens, columns),))
    arguments: list[list[str]] = [[]]
    depth = 0
    for token in tokens[2:-1]:
        depth += (token == "(") - (token == ")")
        if token == "," and depth == 0:
            arguments.append([])
        else:
            arguments[-1].append(token)
    if len(arguments) > 2 or not all(arguments) or "=" in tokens:
        raise InputError(
            f"{''.join(tokens)}: s() takes one or two covariates and nothing else. Set the amount "
            "of smoothing with bandwidth=."
        )
    return Factor(tuple(_variable(argument, columns) for argument in arguments), smooth=True)


def _expand(skeleton: list[str], formula: str) -> list[list[str]]:
    """The terms of a formula over placeholders, each as a list of its factors."""
    # A plain sum needs no algebra, and importing formulaic is a tenth of a short run.
    if re.fullmatch(r"f\d+( \+ f\d+)*", " ".join(skeleton)):
        return [["1"], *([name] for name in dict.fromkeys(skeleton[::2]))]
    import formulaic

    try:
        return [[f.expr for f in term.factors] for term in formulaic.Formula(" ".join(skeleton))]
    except (formulaic.errors.FormulaicError, ValueError, SyntaxError) as error:
        raise InputError(
            f"The operators in {formula!r} do not make a formula. {_EXAMPLE}"
        ) from error


def parse(formula: str, columns: list[str], reserved: list[str]) -> Formula:
    """Parse a formula. A dot stands for every column that is not the response or `reserved`."""
    tokens = _TOKEN.findall(formula) if isinstance(formula, str) else []
    if tokens.count("~") != 1 or tokens[0] == "~" or tokens[-1] == "~":
        raise InputError(
            f"The formula needs a response, one ~ and terms; got {formula!r}. {_EXAMPLE}"
        )
    for first, second in itertools.pairwise(tokens):
        if _is_name(first) and _is_name(second):
            raise InputError(
                f"The formula has {first} next to {second} with no operator between. Write a name "
                f"with spaces between backticks: `{first} {second}`."
            )
    at = tokens.index("~")
    if {"+", "-"} & set(tokens[:at]) and "(" not in tokens[:at]:
        raise InputError("The formula must have one response. For a sum, write I(a + b).")
    response = _variable(tokens[:at], columns)
    factors: dict[str, tuple[int, Factor]] = {}

    def placeholder(factor: Factor) -> str:
        key = repr((factor.smooth, [variable.code for variable in factor.variables]))
        return f"f{factors.setdefault(key, (len(factors), factor))[0]}"

    skeleton = []
    at += 1
    while at < len(tokens):
        token, end = tokens[at], at
        if token == ".":
            rest = [name for name in columns if name not in response.columns + reserved]
            plain = [placeholder(Factor((Variable.column(name),))) for name in rest]
            token = f"({' + '.join(plain or ['1'])})"
        elif _is_name(token):
            end = _closing(tokens, at + 1) if tokens[at + 1 : at + 2] == ["("] else at
            token = placeholder(_factor(tokens[at : end + 1], columns))
        elif not token.isdigit() and token not in ("+", "-", "*", ":", "/", "^", "**", "(", ")"):
            raise InputError(f"The formula cannot use {token} outside I(...). {_EXAMPLE}")
        skeleton.append(token)
        at = end + 1
    expanded = _expand(skeleton, formula)
    if ["1"] not in expanded:
        raise InputError(
            "The model always has an intercept, since the level of Λ is arbitrary. Remove the -1 "
            "or the 0 from the formula."
        )
    named = {f"f{number}": factor for number, factor in factors.values()}
    if any(name not in named for term in expanded if term != ["1"] for name in term):
        raise InputError(f"A number in {formula!r} must go inside I(...), as in I(2*x).")
    return Formula(response, [tuple(named[n] for n in term) for term in expanded if term != ["1"]])
