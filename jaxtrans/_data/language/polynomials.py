"""poly(x, k): polynomials that are orthonormal over the fitted rows, by their recurrence."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrans._errors import InputError
from jaxtrans._runtime.hosts import Hosts


class Polynomial(NamedTuple):
    """With u = x scaled to ±1: norm_k·p_k = (u − shift_k)·p_(k−1) − norm_(k−1)·p_(k−2)."""

    low: float
    high: float
    shifts: list[float]
    norms: list[float]

    @classmethod
    def of(cls, label: str, x: np.ndarray, degree: int, hosts: Hosts) -> "Polynomial":
        """Stieltjes's procedure. Each column has mean 0 and variance 1."""
        low, high = hosts.ends(x)
        found, rows = cls(low, high, [], []), hosts.total(len(x))
        u, before, last = found._scaled(x), np.zeros(len(x)), np.ones(len(x))
        for power in range(1, degree + 1):
            found.shifts.append(float(hosts.total((u * last) @ last) / rows))
            rest = (u - found.shifts[-1]) * last - ([0.0, *found.norms])[-1] * before
            found.norms.append(float(np.sqrt(hosts.total(rest @ rest) / rows)))
            if found.norms[-1] < 1e-7:
                advice = f"Lower the degree to {power - 1}" if power > 1 else "Leave out the term"
                raise InputError(
                    f"{label} needs {degree + 1} clearly distinct values of its covariate, and "
                    f"the rows have {power}. {advice}."
                )
            before, last = last, rest / found.norms[-1]
        return found

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - (self.low + self.high) / 2) / ((self.high - self.low) / 2 or 1)

    def columns(self, x: np.ndarray) -> Iterator[np.ndarray]:
        u, before, last = self._scaled(x), np.zeros(len(x)), np.ones(len(x))
        for shift, norm, earlier in zip(self.shifts, self.norms, [0.0, *self.norms], strict=False):
            before, last = last, ((u - shift) * last - earlier * before) / norm
            yield last
