"""What a card would be asked to do, counted from the text of a program that XLA has optimised.

Loops are multiplied out. A conditional takes its smallest branch, and a loop whose count is known
only when the program runs is taken to run three times.
"""

import functools
import math
import re
from typing import NamedTuple

CROWDED = 4096  # entries of a table
_UNKNOWN_TRIPS = 3
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "opt-barrier",
}
_COLLECTIVE = re.compile(r"(all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (\(.*?\)|\S+) ([a-z-]+)\((.*?)\)(.*)")


class Counts(NamedTuple):
    launches: int = 0  # fusions, library calls, copies and whatever else does work
    waits: int = 0  # times that the host must read a flag before it can go on
    crowded: int = 0  # updates of a scatter, without unique indices, into a small table
    collectives: int = 0

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        return Counts(*(a + times * b for a, b in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    type: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        return math.prod(map(int, re.findall(r"\d+", self.type.split("[")[1].split("]")[0])))

    def called(self, role: str) -> list[str]:
        found = re.findall(rf"(?:{role})=(\{{.*?\}}|%[^\s,]+)", self.attributes)
        return re.findall(r"%[^\s,}]+", " ".join(found))


def computations(text: str) -> dict[str, dict[str, Instruction]]:
    """Each computation's instructions by name. The program itself is called "ENTRY"."""
    found: dict[str, dict[str, Instruction]] = {}
    for line in text.splitlines():
        if line.startswith(("%", "ENTRY")):
            current = found.setdefault(line.split()[0], {})
        elif match := _INSTRUCTION.match(line):
            name, kind, operation, operands, attributes = match.groups()
            current[name] = Instruction(
                kind, operation, re.findall(r"%[^\s,]+", operands), attributes
            )
    return found


def swapped(text: str) -> int:
    """The most updates of any scatter that may become a compare-and-swap loop.

    A card has an instruction for adding float64 numbers and integers, which XLA always uses.
    """
    program, most = computations(text), 0
    for beside in program.values():
        for step in beside.values():
            if step.operation == "scatter" and "unique_indices=true" not in step.attributes:
                merge = {s.operation for s in program[step.called("to_apply")[0]].values()} - _FREE
                is_native = merge <= {"add"} and step.type.startswith(("f64", "s", "u"))
                most = max(most, beside[step.operands[-1]].size * bool(merge and not is_native))
    return most


def per_step(text: str, scope: str) -> int:
    """The most launches in one step of any loop that was traced directly in a named scope."""
    program = computations(text)
    steps = (step for each in program.values() for step in each.values())
    own = re.compile(rf'op_name="[^"]*{scope}\)*/while"')
    loops = [s for s in steps if s.operation == "while" and own.search(s.attributes)]
    return max(
        sum(count(text, name).launches for name in s.called("body|condition")) for s in loops
    )


def count(text: str, computation: str = "ENTRY") -> Counts:
    program = computations(text)

    @functools.cache
    def of(name: str) -> Counts:
        own = program[name]
        return functools.reduce(Counts.plus, (one(each, own) for each in own.values()), Counts())

    def one(step: Instruction, beside: dict[str, Instruction]) -> Counts:
        operation = step.operation
        if operation in _FREE or operation.endswith("-done"):
            return Counts()
        if operation == "while":
            (body,), (condition,) = step.called("body"), step.called("condition")
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', step.attributes):
                return Counts().plus(of(body), int(known[1]))
            tested = of(condition).plus(Counts(waits=1))
            return tested.plus(tested.plus(of(body)), _UNKNOWN_TRIPS)
        if operation == "conditional":
            branches = step.called("true_computation|false_computation|branch_computations")
            return min(map(of, branches)).plus(Counts(waits=1))
        if operation in ("call", "async-start"):
            return of(*step.called("to_apply|calls"))
        if operation == "fusion":
            return Counts(1, crowded=of(*step.called("calls")).crowded)
        if operation == "scatter" and "unique_indices=true" not in step.attributes:
            return Counts(1, crowded=beside[step.operands[-1]].size * (step.size < CROWDED))
        return Counts(1, collectives=bool(_COLLECTIVE.match(operation)))

    return of(computation)
