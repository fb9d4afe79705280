"""The covariates of a model that may interact, in the core's order."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxtrans._data.columns import Columns, Modifier
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.smooths import Smooth

Entry = Literal["curve", "line", "category"]


class Partner(NamedTuple):
    variable: Variable
    entry: Entry
    period: float = 0.0


def partners_of(
    written: Sequence[Smooth], variables: Sequence[Variable], levels: Mapping[str, object]
) -> list[Partner]:
    """Each of some variables as the model has it. One with several cycles enters once for each."""
    ordered = sorted(written, key=lambda smooth: len(smooth.variables))
    curves = [Partner(v, "curve", s.period) for s in ordered for v in s.variables if v in variables]
    rest = [v for v in variables if all(v != curve.variable for curve in curves)]
    curves += [Partner(v, "curve") for v in rest if v.degree]
    lines = [Partner(v, "line") for v in rest if not v.degree and v.code not in levels]
    return [
        *dict.fromkeys(curves),
        *lines,
        *(Partner(v, "category") for v in rest if v.code in levels),
    ]


def labels_of(partners: Sequence[Partner]) -> list[str]:
    """A cycle is named only if the variable enters in another way too."""

    def label(partner: Partner) -> str:
        is_twice = sum(other.variable == partner.variable for other in partners) > 1
        cycle = f" (cycle of {partner.period:g})" * bool(is_twice and partner.period)
        return partner.variable.covariate.short_label + cycle

    return list(map(label, partners))


def are_joined(
    first: Partner,
    second: Partner,
    written: Sequence[Smooth],
    products: Sequence[tuple[Variable, ...]],
) -> bool:
    """Whether they are made of one column, or a term already lets them interact freely."""
    if set(first.variable.columns) & set(second.variable.columns):
        return first.period == second.period
    if "curve" not in (first.entry, second.entry):
        return {first.variable, second.variable} in map(set, products)

    def has(smooth: Smooth, partner: Partner) -> bool:
        is_axis = partner.variable in smooth.variables and partner.period == smooth.period
        return is_axis or (partner.variable == smooth.by and partner.entry != "curve")

    return any(has(smooth, first) and has(smooth, second) for smooth in written)


def paired_columns(
    partners: Sequence[Partner], values: Mapping[str, np.ndarray], levels: Mapping[str, list[str]]
) -> Columns:
    """`values` holds numbers, and the codes of categories."""
    numeric = [partner for partner in partners if partner.entry != "category"]
    codes = [partner.variable.code for partner in partners[len(numeric) :]]
    return Columns(
        [values[v.code] % period if period else values[v.code] for v, _, period in numeric],
        [],
        [],
        [values[code] for code in codes],
        tuple(len(levels[code]) for code in codes),
        [Modifier(period=partner.period) for partner in numeric],
    )
