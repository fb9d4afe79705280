"""The operators of a formula, expanded into terms as in R (Wilkinson and Rogers 1973).

A power is expanded one degree at a time and every step is held to a limit, so the work follows the
number of terms. Libraries that first list all the products take for ever over (a + … + j)^10.
"""

import itertools
import re
from collections.abc import Iterable

from jaxtrans._errors import InputError

MOST_TERMS = 6000

# Terms in their order: each one's set of operands as bits, and the operands as they were written.
Sum = dict[int, tuple[int, ...]]
Token = int | str  # an operand's number, or else text

_INTERCEPT: Sum = {0: ()}


class Malformed(Exception):
    """The tokens do not make a formula."""


def expand(tokens: list[Token]) -> list[tuple[int, ...]]:
    """The terms, by degree, each as the numbers of its operands. The intercept has none."""
    spelt: Iterable[list[Token]] = (["-", "1"] if token == "0" else [token] for token in tokens)
    parser = _Parser(["1", "+", *itertools.chain.from_iterable(spelt)])
    terms = parser.sum()
    if parser.rest:
        raise Malformed
    return sorted(terms.values(), key=len)


def _limited(terms: Sum) -> Sum:
    if len(terms) - (0 in terms) > MOST_TERMS:
        raise InputError(
            f"The formula expands to over {MOST_TERMS:,} terms, which is the limit. Use fewer "
            "columns, or interactions of a lower order."
        )
    return terms


def _joined(first: Sum, second: Sum) -> Sum:
    return _limited(first | {key: term for key, term in second.items() if key not in first})


def _crossed(first: Sum, second: Sum) -> Sum:
    terms: Sum = {}
    for left, written in first.items():
        for right in second:
            if left | right not in terms:
                terms[left | right] = tuple(dict.fromkeys(written + second[right]))
        _limited(terms)
    return terms


class _Parser:
    """Each method reads the operators of one precedence."""

    def __init__(self, tokens: list[Token]) -> None:
        self.rest = tokens[::-1]

    def _next(self, *among: str) -> Token | None:
        return self.rest.pop() if self.rest and self.rest[-1] in among else None

    def sum(self) -> Sum:
        terms: Sum = {}
        for position in itertools.count():
            signs = list(iter(lambda: self._next("+", "-"), None))
            if position and not signs:
                break
            operand = self._product()
            if signs.count("-") % 2:
                terms = {key: term for key, term in terms.items() if key not in operand}
            else:
                terms = _joined(terms, operand)
        return terms

    def _product(self) -> Sum:
        terms = self._interaction()
        while operator := self._next("*", "/"):
            operand = self._interaction()
            if operator == "*":
                terms = _joined(_joined(terms, operand), _crossed(terms, operand))
            else:
                every = tuple(dict.fromkeys(itertools.chain(*terms.values())))
                terms = _joined(terms, _crossed({sum(1 << k for k in every): every}, operand))
        return terms

    def _interaction(self) -> Sum:
        terms = self._power()
        while self._next(":"):
            terms = _crossed(terms, self._power())
        return terms

    def _power(self) -> Sum:
        terms = base = self._operand()
        if not self._next("^", "**"):
            return terms
        degree = self.rest.pop() if self.rest else ""
        if not isinstance(degree, str) or not re.fullmatch("[1-9][0-9]{0,8}", degree):
            raise Malformed
        for _ in range(int(degree) - 1):
            terms, before = _crossed(terms, base), terms
            if len(terms) == len(before):
                break
        return terms

    def _operand(self) -> Sum:
        token = self.rest.pop() if self.rest else ""
        if isinstance(token, int):
            return {1 << token: (token,)}
        if token == "1":
            return _INTERCEPT
        if token.isdigit():
            raise InputError(
                f"The number {token} in the formula must go inside I(...), as in I(2*x)."
            )
        if token != "(":
            raise Malformed
        terms = self.sum()
        if not self._next(")"):
            raise Malformed
        return terms
