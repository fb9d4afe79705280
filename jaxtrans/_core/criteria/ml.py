"""The joint likelihood, as a choice of criterion. `jaxtrans._core.joint` computes it."""

from typing import Any, ClassVar

from jax import Array

from jaxtrans._core.criteria.rule import Assumes, CriterionOptions, Rule
from jaxtrans._core.smoothers.smoothing import positive_numbers
from jaxtrans._errors import InputError
from jaxtrans._jax.trees import is_traced, record, setting


@setting
class ML(CriterionOptions):
    """The likelihood, maximised over θ, m, any scale and the error law together.

    The law is a penalised mixture of splines. A further component, which depends on neither θ nor
    the covariates, takes gross errors.

    Args:
        stiffness: a factor on the penalty that keeps the error law smooth.

    Examples:
        >>> criterion = jt.ML(stiffness=4)
    """

    stiffness: Any = 1.0

    _traced: ClassVar[tuple[str, ...]] = ("stiffness",)

    def __post_init__(self) -> None:
        if is_traced(self.stiffness):
            return
        stiffness = positive_numbers("stiffness", self.stiffness)
        if not isinstance(stiffness, float):
            raise InputError(f"stiffness must be one positive number; got {self.stiffness!r}.")
        object.__setattr__(self, "stiffness", stiffness)


@record
class JointLikelihood(Rule[None]):
    stiffness: Array | float = 1.0

    name: ClassVar[str] = "ml"
    title: ClassVar[str] = "joint likelihood (ML)"
    settings: ClassVar[type[CriterionOptions]] = ML
    assumes: ClassVar[Assumes] = Assumes.MIXTURE

    @classmethod
    def of(cls, settings: CriterionOptions) -> Rule:
        assert isinstance(settings, ML)
        return cls(settings.stiffness)
