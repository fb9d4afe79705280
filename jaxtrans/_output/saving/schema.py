"""The keys of a saved model, and the attribute that each one holds.

Only what is named here is saved, so the classes can change while the format stays. If an attribute
is renamed, its key keeps its spelling and is written "key=attribute". A key that a file lacks takes
the attribute's default and one that is not named here is ignored, so a key that older readers can
do without needs no new version. Any other change needs one, with a step in `migrations`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Axes
from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._core.transforms import Anchor
from jaxtrans._core.transforms.spline import Knots
from jaxtrans._data.columns import Columns, Modifier
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.language.partners import Partner
from jaxtrans._data.language.polynomials import Polynomial
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.sample import Sample
from jaxtrans._data.smooths import Level, Smooth
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.checking.coverage import Group
from jaxtrans._fitting.checking.findings import Check, Finding, Move
from jaxtrans._fitting.effects.coefficients import Coefficients
from jaxtrans._fitting.effects.components import Component, Curves
from jaxtrans._fitting.effects.term_tests import TermTest
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.record import RowResults
from jaxtrans._fitting.two_part.zero_part import ZeroCounts
from jaxtrans._prediction.absorbed_effects import AbsorbedEffects
from jaxtrans._prediction.estimable import Estimable, Relation, Tie
from jaxtrans._prediction.grids import Grids
from jaxtrans._prediction.pair_effects import PairEffects
from jaxtrans._prediction.pair_maps import MapAxis, PairMap, TriedPair
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.slopes import Steps
from jaxtrans._prediction.support import Lattice, Region, Scope


class Codec(NamedTuple):
    """From a value to its place in the document, and back. None stays None."""

    encode: Callable[[Any], Any]
    decode: Callable[..., Any]  # its keywords are attributes that the document does not hold

    def write(self, value: Any) -> Any:
        return None if value is None else self.encode(value)

    def read(self, stored: Any, **unsaved: object) -> Any:
        return None if stored is None else self.decode(stored, **unsaved)


_PLAIN = Codec(lambda value: value, lambda stored: stored)


def _record(build: Callable[..., object], keys: str, **nested: Codec) -> Codec:
    """An object with these keys. Those that are not `nested` hold numbers, text or arrays."""
    names = {key: name or key for key, _, name in (word.partition("=") for word in keys.split())}
    codecs = {key: nested.get(key, _PLAIN) for key in names}

    def encode(value: object) -> dict[str, Any]:
        return {key: codecs[key].write(getattr(value, name)) for key, name in names.items()}

    def decode(stored: dict[str, Any], **unsaved: object) -> object:
        found = {
            name: codecs[key].read(stored[key]) for key, name in names.items() if key in stored
        }
        return build(**found, **unsaved)

    return Codec(encode, decode)


def _list(item: Codec = _PLAIN, kind: type[list[Any]] | type[tuple[Any, ...]] = list) -> Codec:
    return Codec(lambda values: list(map(item.write, values)), lambda v: kind(map(item.read, v)))


def _by_name(item: Codec) -> Codec:
    return Codec(
        lambda values: {name: item.write(value) for name, value in values.items()},
        lambda stored: {name: item.read(value) for name, value in stored.items()},
    )


def _checked_variable(label: str, code: str) -> Variable:
    variable = Variable(label, code)
    variable.tree()  # refuses anything outside the allowed functions
    return variable


_TUPLE = _list(kind=tuple)

# The terms

_VARIABLE = _record(_checked_variable, "label code")
_SMOOTH = _record(
    Smooth,
    "variables options by period bandwidths level origin unit",
    variables=_list(_VARIABLE, tuple),
    by=_VARIABLE,
    bandwidths=_TUPLE,
    level=_record(Level, "number name role rows low centre high"),
)
_PART = Codec(lambda terms: TERMS.write(terms), lambda stored: TERMS.read(stored))
TERMS: Codec = _record(
    Terms,
    "response written categorical products levels inputs named contrasts single scale implied "
    "smooth uncurved polynomials clocks weights effects absorbed logit partners",
    partners=_list(_record(Partner, "variable entry period", variable=_VARIABLE)),
    absorbed=_list(_VARIABLE),
    response=_VARIABLE,
    written=_list(_SMOOTH),
    categorical=_list(_VARIABLE),
    products=_list(_list(_VARIABLE, tuple)),
    scale=_PART,
    logit=_PART,
    smooth=_list(_SMOOTH),
    uncurved=_list(_SMOOTH),
    polynomials=_by_name(_record(Polynomial, "low high shifts norms")),
)

# θ̂, and what a summary shows

ESTIMATE = _record(
    Estimate,
    "theta covariance low high grid losses loss converged steps n n_missing n_clusters size "
    "weighted scale r_squared freedom term_freedom bandwidths aliased formula notes scale_freedom "
    "gross_share n_set_aside n_censored is_identified unbounded spacings whole_scale_freedom "
    "cluster_counts trendless n_alone nested is_flat",
)
ZERO_COUNTS = _record(
    ZeroCounts,
    "n n_zeros size cluster_counts freedom term_freedom aliased unbounded trendless nested",
)
CHECK = _record(
    Check,
    "findings group moves",
    moves=_list(_record(Move, "check theta is_large")),
    findings=_list(_record(Finding, "check term effect statistic df pvalue remedy")),
    group=_record(Group, "where rows coverage is_poor"),
)
TERM_TESTS = _list(
    _record(TermTest, "term df statistic pvalue nonlinear_df nonlinear_statistic nonlinear_pvalue")
)
COEFFICIENTS = _record(Coefficients, "names estimate se freedom")
_CURVE = _record(Component, "x estimate se largest slack in_hole")
_CURVES = _record(Curves, "levels x estimate slack root unseen")
COMPONENTS = _list(
    Codec(
        lambda value: (_CURVES if isinstance(value, Curves) else _CURVE).write(value),
        lambda stored: (_CURVES if "levels" in stored else _CURVE).read(stored),
    )
)

# What predicts

KNOTS = _record(Knots, "edges origin width is_positive")
_AXES = _record(Axes, "origin nodes used")
_RELATION = _record(Relation, "name levels slopes centres tolerance effects", effects=_TUPLE)
PREDICTOR = _record(
    Predictor,
    "theta anchor grids coefficients level slope ranges shape estimable effects interactions",
    interactions=_record(
        PairEffects, "nodes tables first second centring means coefficients freedom"
    ),
    effects=_record(AbsorbedEffects, "values noise usual_noise groups"),
    anchor=_record(Anchor, "centre unit low high"),
    grids=_record(
        Grids, "curves surfaces linear_centre linear_scale", curves=_AXES, surfaces=_AXES
    ),
    shape=_record(
        Shape,
        "curves surfaces levels linear grid side intercepts scaled periods bandwidths absorbed",
        **dict.fromkeys(["levels", "scaled", "periods", "bandwidths", "absorbed"], _TUPLE),
    ),
    estimable=_record(
        Estimable,
        "relations ties unbounded",
        relations=_list(_RELATION),
        ties=_list(_record(Tie, "source column knots values slack is_polynomial")),
        unbounded=_list(_RELATION, tuple),
    ),
)
LAW = _record(
    ErrorLaw, "atoms bandwidth inflation seen scale_error tail floor is_duration", seen=_TUPLE
)
_REGION = _record(
    Region,
    "rows lattice cells reach is_uncensored",
    rows=_record(Scope, "term level sign"),
    lattice=_record(Lattice, "origin spread spacing period"),
)
_CELLS = _record(MapAxis, "covariate points edges")
PAIRS = _list(
    _record(
        TriedPair,
        "first second size relative freedom products is_found picture",
        picture=_record(PairMap, "first second values rows", first=_CELLS, second=_CELLS),
    )
)
SUPPORT = _list(_list(_REGION))
STEPS = _by_name(_record(Steps, "knots lower upper"))

# The rows, if they are kept

_WAY = _record(Way, "codes size")
_COLUMNS: Codec = _record(
    Columns,
    "smooth surfaces linear categorical levels manners=modifiers absorbed paired",
    paired=Codec(lambda x: _COLUMNS.write(x), lambda stored: _COLUMNS.read(stored)),
    absorbed=_list(_WAY, tuple),
    levels=_TUPLE,
    manners=_list(_record(Modifier, "factor period bandwidth")),
)
SAMPLE = _record(
    Sample,
    "x y weights clusters instruments rows n n_missing n_clusters scale bounds crossing",
    crossing=_list(_WAY),
    x=_COLUMNS,
    scale=_COLUMNS,
)
ROW_RESULTS = _record(RowResults, "fitted residuals influence spread set_aside drawn")
