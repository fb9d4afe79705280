"""Smooth terms: as they are written, and as the curves and lines that they become for some rows."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np

from jaxtrans._data.language.expressions import Variable
from jaxtrans._errors import InputError
from jaxtrans._runtime.hosts import Hosts

CURVE_ROWS, _LINE_ROWS = 30, 3

# What a level gets. The "reference" gets nothing, as another term already has a curve for it.
Role = Literal["curve", "line", "flat", "reference"]


@dataclasses.dataclass(frozen=True)
class Level:
    """One level of a categorical `by`, and where the covariate lies in its rows."""

    number: int
    name: str
    role: Role
    rows: int
    low: float
    centre: float
    high: float


@dataclasses.dataclass(frozen=True)
class Smooth:
    """An s(...) or, if it has a `level`, its part for that level."""

    variables: tuple[Variable, ...]
    options: str = ""  # as they were written, such as ", by=region"
    by: Variable | None = None
    period: float = 0.0
    bandwidths: tuple[float, ...] = ()  # of each variable
    level: Level | None = None
    # The factor on the curve of a numeric `by` is (by − origin)/unit.
    origin: float = 0.0
    unit: float = 1.0

    @property
    def term(self) -> str:
        return f"s({', '.join(variable.label for variable in self.variables)}{self.options})"

    @property
    def name(self) -> str:
        return self.term if self.level is None else f"{self.term}[{self.level.name}]"

    @property
    def every_variable(self) -> tuple[Variable, ...]:
        return self.variables if self.by is None else (*self.variables, self.by)

    @property
    def role(self) -> Role:
        return "curve" if self.level is None else self.level.role

    def without_bandwidth(self) -> "Smooth":
        options = re.sub(r", bandwidth=(\(.*?\)(?=,|$)|[^,]*)", "", self.options)
        return dataclasses.replace(self, options=options, bandwidths=())

    def axes(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        columns = (values[variable.code] for variable in self.variables)
        return [column % self.period if self.period else column for column in columns]

    def factor(self, values: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """`values` holds numbers, and the codes of categories."""
        if self.by is None:
            return None
        by = values[self.by.code]
        return (by - self.origin) / self.unit if self.level is None else by == self.level.number

    def line(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        assert self.level is not None
        return self.factor(values) * (self.axes(values)[0] - self.level.centre)

    def shares_a_curve_with(self, other: "Smooth") -> bool:
        same = self.variables[0].code in (variable.code for variable in other.variables)
        return same and self.period == other.period


def parts_of(
    written: list[Smooth],
    values: Mapping[str, np.ndarray],
    levels: Mapping[str, list[str]],
    hosts: Hosts,
) -> Iterator[Smooth]:
    """Each term itself, or its part for each level. `values` is as for `Smooth.factor`."""
    for place, smooth in enumerate(written):
        if smooth.by is None:
            yield smooth
            continue
        # These terms give the covariate a curve in every row.
        plain = [other for other in written if other.by is None]
        grouped = [(j, s) for j, s in enumerate(written) if s.by and s.by.code in levels]
        if smooth.by.code in levels:
            others = plain + [other for j, other in grouped if j < place]
            departs = any(map(smooth.shares_a_curve_with, others))
            yield from _by_level(smooth, values, levels[smooth.by.code], departs, hosts)
        else:
            others = plain + [other for _, other in grouped]
            yield _by_number(smooth, values, any(map(smooth.shares_a_curve_with, others)), hosts)


def _constant(smooth: Smooth, variable: Variable, where: str = "") -> InputError:
    return InputError(f"{smooth.term}: {variable.label} is constant{where}. Leave out the term.")


def _by_number(
    smooth: Smooth, values: Mapping[str, np.ndarray], centred: bool, hosts: Hosts
) -> Smooth:
    """Beside a plain curve, `by` is centred; otherwise its origin would change the fit."""
    assert smooth.by is not None
    by, (x,) = values[smooth.by.code], smooth.axes(values)
    low, high = hosts.ends(by)
    if low == high:
        raise _constant(smooth, smooth.by)
    if np.equal(*hosts.ends(x if centred else x[by != 0])):
        raise _constant(smooth, smooth.variables[0], f" where {smooth.by.label} has an effect")
    rows, size = hosts.total(len(by)), max(-low, high)
    origin = float(hosts.total(by.sum()) / rows) if centred else 0.0
    square = hosts.total(np.square((by - origin) / size).sum()) / rows
    return dataclasses.replace(smooth, origin=origin, unit=float(size * square**0.5))


def _by_level(
    smooth: Smooth, values: Mapping[str, np.ndarray], names: list[str], departs: bool, hosts: Hosts
) -> list[Smooth]:
    assert smooth.by is not None
    codes, (x,) = values[smooth.by.code], smooth.axes(values)
    sizes, sums = (hosts.total(np.bincount(codes, v, len(names))) for v in (None, x))
    ordered = x[np.argsort(codes, kind="stable")]
    groups = np.split(ordered, np.cumsum(np.bincount(codes, None, len(names)))[:-1])
    found = []
    for number, (name, own) in enumerate(zip(names, groups, strict=True)):
        low, high = hosts.ends(own)
        role: Role = "flat"
        if departs and number == sizes.argmax():
            role = "reference"  # the commonest level conditions the rest best
        elif sizes[number] >= CURVE_ROWS and low < high:
            role = "curve"
        elif sizes[number] >= _LINE_ROWS and low < high and not smooth.period:
            role = "line"
        level = Level(
            number, name, role, int(sizes[number]), low, float(sums[number] / sizes[number]), high
        )
        found.append(dataclasses.replace(smooth, level=level))
    if all(part.level and part.level.low == part.level.high for part in found):
        raise _constant(smooth, smooth.variables[0], f" within each level of {smooth.by.label}")
    return found
