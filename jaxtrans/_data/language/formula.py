"""From the text of a formula to its response and its terms."""

import itertools
import math
import re
import unicodedata
from typing import NamedTuple

from jaxtrans._data.language import equivalents, operators
from jaxtrans._data.language.expressions import Variable, constant
from jaxtrans._data.smooths import Smooth
from jaxtrans._errors import InputError

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_EXAMPLE = 'Write it like "wage ~ s(education) + region".'


class Formula(NamedTuple):
    response: Variable
    terms: list[tuple[Variable | Smooth, ...]]
    effects: tuple[Variable, ...] = ()  # the factors after a |

    @property
    def variables(self) -> list[Variable]:
        """Those of the terms."""
        factors = itertools.chain(*self.terms)
        groups = (f.every_variable if isinstance(f, Smooth) else (f,) for f in factors)
        return list(dict.fromkeys(itertools.chain(*groups, self.effects)))


def _tokens(formula: str) -> list[str]:
    # Many scripts write vowels and accents as marks, which `\w` leaves out, or need joiners.
    marks = (c for c in set(formula) if not c.isascii() and f"a{c}".isidentifier())
    letter = rf"[\w.\u200c\u200d\u30fb\u0f0b{''.join(sorted(marks))}]"
    quoted = r"""`[^`]*`|"[^"]*"|'[^']*'"""
    return re.findall(rf"{quoted}|{_NUMBER.pattern}(?!{letter})|{letter}+|\*\*|[<>=!]=|\S", formula)


def _is_name(token: str) -> bool:
    return bool(re.match(r"(?s)`.|[\w.]", token)) and not _NUMBER.fullmatch(token)


def quoted(name: str) -> str:
    """A column's name as a formula must have it."""
    if name.isidentifier():
        return name
    mark = "'" if "'" not in name else '"'
    return f"`{name}`" if name and "`" not in name else f"Q({mark}{name}{mark})"


def names_in(formula: str) -> list[str]:
    """The columns that a formula names."""
    tokens = ["", *_tokens(formula), ""]
    return [
        token.strip("`") if _is_name(token) else token[1:-1]
        for at, token in enumerate(tokens[:-1])
        if (_is_name(token) and token != "." and tokens[at + 1] not in ("(", "="))
        or tokens[at - 2 : at] == ["Q", "("]
    ]


def _variable(tokens: list[str], columns: list[str]) -> Variable:
    # An accent can be typed as one character or as two.
    spellings = {unicodedata.normalize("NFC", name): name for name in columns}
    code, shown = [], []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if _is_name(token) and following not in ("(", "="):
            name = token.strip("`")
            if name not in columns:
                name = spellings.get(unicodedata.normalize("NFC", name), name)
            code.append(Variable.column(name).code)
            shown.append(name)
        elif code[-2:] == ["base", "="] and _NUMBER.fullmatch(token):
            # Python would read 1.10 as 1.1, and refuse 007.
            code.append(token if token.isdecimal() and token == str(int(token)) else repr(token))
            shown.append(token)
        else:
            code.append(
                "**" if token == "^" else re.sub(r"^(np\.|numpy\.|as\.(?=factor))", "", token)
            )
            shown.append(", " if token == "," else token)
    variable = Variable("".join(shown), " ".join(code))
    _refuse_foreign(tokens, variable.label)
    variable.tree()
    is_quoted = tokens[:2] == ["Q", "("] and len(tokens) == 4
    return Variable.column(tokens[2][1:-1]) if is_quoted else variable


def _refuse_foreign(tokens: list[str], label: str) -> None:
    """Name the equivalent of a function that other libraries' formulas have."""
    for name, following in reversed(list(itertools.pairwise(tokens))):
        if following == "(" and name in equivalents.FUNCTIONS:
            raise InputError(f"{label} is not supported. {equivalents.FUNCTIONS[name]}")


def _closing(tokens: list[str], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at] == "(") - (tokens[at] == ")")
        if depth == 0:
            return at
    raise InputError(f"The formula has a bracket that is never closed. {_EXAMPLE}")


def _arguments(tokens: list[str]) -> list[list[str]]:
    """What lies between the commas within a pair of brackets."""
    return _split(tokens[1:-1], ",")


def _single(tokens: list[str], columns: list[str], place: str) -> Variable:
    variable = _variable(tokens, columns)
    if variable.degree:
        raise InputError(f"{variable.label} makes several columns, so it cannot be {place}.")
    return variable


def _smooth(tokens: list[str], columns: list[str]) -> Smooth:
    arguments, text = _arguments(tokens[1:]), "".join(tokens).replace(",", ", ")
    plain = [argument for argument in arguments if argument[1:2] != ["="]]
    options = {argument[0]: argument[2:] for argument in arguments if argument[1:2] == ["="]}
    known = options.keys() <= {"by", "period", "bandwidth"}
    whole = all(plain) and all(options.values()) and len(plain) + len(options) == len(arguments)
    if len(plain) not in (1, 2) or not known or not whole:
        raise InputError(
            f"{text}: s() takes one or two covariates, and the options by=, period= for a cycle, "
            "and bandwidth= for the amount of smoothing."
        )
    if len(plain) == 2 and options.keys() - {"bandwidth"}:
        raise InputError(
            f"{text}: by= and period= are for curves of one covariate. Leave them out."
        )

    def size(name: str, tokens: list[str]) -> float:
        value = constant(_variable(tokens, columns))
        if not 0 < value < math.inf:
            raise InputError(f"{text}: {name} must be a positive number, such as {name}=24.")
        return value

    variables = tuple(_single(argument, columns, "inside s()") for argument in plain)
    by = _single(options["by"], columns, "a by=") if "by" in options else None
    if by is not None and by.code == variables[0].code:
        raise InputError(f"{text}: by= must be another covariate. Leave it out.")
    given = options.get("bandwidth", [])
    pair = _arguments(given) if len(plain) == 2 and "," in given else []
    widths = pair if len(pair) == 2 else [given] * len(plain) if given else []
    shown = {name: "".join(value).replace(",", ", ") for name, value in options.items()}
    shown |= {"by": by.label} if by else {}
    return Smooth(
        variables,
        "".join(f", {name}={value}" for name, value in shown.items()),
        by,
        size("period", options["period"]) if "period" in options else 0.0,
        tuple(size("bandwidth", each) for each in widths),
    )


def _factor(tokens: list[str], columns: list[str]) -> Variable | Smooth:
    return _smooth(tokens, columns) if tokens[:2] == ["s", "("] else _variable(tokens, columns)


def _split(tokens: list[str], mark: str) -> list[list[str]]:
    """What lies between the marks that are outside all brackets."""
    parts: list[list[str]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token == "(") - (token == ")")
        if token == mark and depth == 0:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _effects(tokens: list[str], columns: list[str]) -> tuple[Variable, ...]:
    factors = _split(tokens, "+")
    for factor in factors:
        is_call = factor[1:2] == ["("] and _closing(factor, 1) == len(factor) - 1
        if (
            not factor
            or not _is_name(factor[0])
            or factor[:2] == ["s", "("]
            or not (len(factor) == 1 or is_call)
        ):
            raise InputError(
                f"After the |, a formula takes only columns joined by +; got {''.join(factor)!r}. "
                'For an effect in each cell of two factors, add the column data.groupby(["a", '
                '"b"]).ngroup(). A slope in each group goes before the |, as x*C(g).'
            )
    found = (_single(factor, columns, "a fixed effect") for factor in factors)
    return tuple({variable.bare: variable for variable in found}.values())


def _key(factor: Variable | Smooth) -> object:
    """What is the same for two spellings of one operand."""
    if isinstance(factor, Variable):
        return factor.code
    codes = (variable.code for variable in factor.every_variable)
    return *codes, factor.by is None, factor.period, factor.bandwidths


def parse(
    formula: str, columns: list[str], reserved: list[str], response: Variable | None = None
) -> Formula:
    """Parse a formula. A dot stands for every column that is not the response or `reserved`."""
    tokens = _tokens(formula) if isinstance(formula, str) else []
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
    effects: tuple[Variable, ...] = ()
    if len(parts := _split(tokens, "|")) == 2 and "~" in parts[0][:-1]:
        tokens, effects = parts[0], _effects(parts[1], columns)
    at = tokens.index("~")
    if {"+", "-"} & set(tokens[:at]) and "(" not in tokens[:at]:
        raise InputError("The formula must have one response. For a sum, write I(a + b).")
    response = response or _single(tokens[:at], columns, "the response")
    factors: dict[object, tuple[int, Variable | Smooth]] = {}

    def number(factor: Variable | Smooth) -> int:
        return factors.setdefault(_key(factor), (len(factors), factor))[0]

    skeleton: list[operators.Token] = []
    at += 1
    while at < len(tokens):
        token, end = tokens[at], at
        if token == ".":
            taken = response.columns + reserved + [name for v in effects for name in v.columns]
            rest = [Variable.column(name) for name in columns if name not in taken]
            added: list[operators.Token] = [t for factor in rest for t in ("+", number(factor))]
            skeleton += ["(", *(added or ["1"]), ")"]
        elif _is_name(token):
            end = _closing(tokens, at + 1) if tokens[at + 1 : at + 2] == ["("] else at
            skeleton.append(number(_factor(tokens[at : end + 1], columns)))
        elif token.isdigit() or token in ("+", "-", "*", ":", "/", "^", "**", "(", ")"):
            skeleton.append(token)
        elif advice := equivalents.OPERATORS.get(token):
            raise InputError(f"This use of {token} in a formula is not supported. {advice}")
        else:
            raise InputError(f"The formula cannot use {token} outside I(...). {_EXAMPLE}")
        at = end + 1
    try:
        expanded = operators.expand(skeleton)
    except (operators.Malformed, RecursionError) as error:
        raise InputError(
            f"The operators in {formula!r} do not make a formula. {_EXAMPLE}"
        ) from error
    if () not in expanded:
        raise InputError(
            "The model always has an intercept, since the level of Λ is arbitrary. Remove the -1 "
            "or the 0 from the formula."
        )
    numbered = dict(factors.values())
    return Formula(response, [tuple(numbered[k] for k in term) for term in expanded[1:]], effects)


def parse_terms(
    option: str, terms: str, response: Variable, columns: list[str], reserved: list[str]
) -> Formula:
    """The terms of an option such as scale=, written as the right side of a formula."""
    text = terms.strip().removeprefix("~")
    if {"~", "|"} & set(_tokens(text)) or not text.strip():
        raise InputError(f'{option} takes only terms, such as "s(age) + region"; got {terms!r}.')
    return parse(f"y ~ {text}", columns, reserved, response)
