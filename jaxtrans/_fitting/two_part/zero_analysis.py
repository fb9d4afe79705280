"""Fitting the logit of a two-part model, and the reasons to doubt it."""

from collections.abc import Iterator

from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._data.panels.remedies import least_squares
from jaxtrans._data.sample import Sample
from jaxtrans._errors import InputError, count, listed
from jaxtrans._fitting import keeping
from jaxtrans._fitting.evidence.separation import separated_rows
from jaxtrans._fitting.record import Record
from jaxtrans._fitting.redundancy.explanations import findings
from jaxtrans._fitting.two_part.zero_part import SolvedLogit, ZeroCounts, ZeroPart, is_positive
from jaxtrans._runtime.runner import to_host

_CERTAIN = 7.0  # log odds; those of a separated row run to about twice this
_EVENTS = 5  # of the rarer kind, to a degree of freedom (Vittinghoff and McCulloch 2007)
_FEW_POSITIVE = 50


def add_zeros(record: Record, sample: Sample) -> None:
    """`record` is the fit to the positive rows, and `sample` has the zeros too."""
    solved = SolvedLogit(sample, record.options)
    whole, engine = solved.whole, solved.engine
    redundant, log_odds = findings(sample.terms, whole.aliasing), engine.rows(solved.fit.log_odds)
    positive, freedom = is_positive(sample), engine.coefficients(solved.fit.freedom)
    separated = None
    if abs(log_odds).max() > _CERTAIN:
        separated = separated_rows(sample, [positive, ~positive], redundant.aliased, engine.hosts)
    counts = ZeroCounts(
        n=sample.n,
        n_zeros=int((~positive).sum()),
        size=float(to_host(engine.problem.weights.size)),
        cluster_counts=[way.size for way in sample.ways],
        freedom=float(freedom.sum()),
        term_freedom=whole.by_term(keeping.by_term(freedom, engine.shape), [0.0] * len(whole.axes)),
        aliased=redundant.aliased,
        unbounded=separated.names if separated else [],
        trendless=redundant.trendless,
        nested=sample.nested(engine.hosts),
    )
    ranges = [
        terms.encode(terms.evaluate(sample.table)).ranges(engine.hosts)
        for terms in record.terms.parts
    ]
    predictor = solved.predictor(redundant.estimable)
    record.zeros = zeros = ZeroPart(sample.terms, record.options, counts, predictor, ranges, sample)
    zeros.solved, zeros.log_odds = solved, log_odds
    _check_determined(record, sample)
    messages = [*redundant.messages, *(zeros.clustering.messages() if zeros.clustering else ())]
    record.warnings += [f"In the logit: {m}" for m in messages if m not in record.warnings]
    if separated and separated.relations:
        record.warnings.append(
            f"The logit's terms separate the zeros from the positive rows in {separated.group}, "
            f"so {listed(separated.names) or 'a curve'} has no finite estimate or error. There "
            "the chance of a zero is taken to be 0 or 1, and no interval allows for its being "
            "otherwise. Merge that group with a similar one, or keep it as it is: leaving its term "
            "out of zeros= can bias the other effects."
        )
    elif not zeros.converged:
        record.warnings.append(
            "The logit did not converge, as happens when curves nearly separate the zeros from the "
            "positive rows. Give zeros= fewer terms."
        )
    record.warnings += _scarce(record, zeros)


def _check_determined(record: Record, sample: Sample) -> None:
    if rows := int((~record.conditional(None, quiet=True).is_known).sum()):
        raise InputError(
            f"{sample.terms.response.label} is zero in every row of a group of "
            f"{count(rows, 'row')}, which {listed(record.estimate.aliased) or 'a term'} marks. "
            "That separates the zeros from the positive rows, and nothing says how large a "
            "positive response would be there. Drop those rows, for results that describe only "
            "the others."
        )


def _scarce(record: Record, zeros: ZeroPart) -> Iterator[str]:
    counts, name, positive = zeros.counts, record.terms.response.label, record.estimate.n
    if positive < min(
        max(_FEW_POSITIVE, _EVENTS * max(counts.freedom, record.estimate.freedom)), counts.n_zeros
    ):
        can_fix = not record.estimate.is_fixed and not record.options.family.is_nonparametric
        remedy = "Use fewer terms, and fix θ with grid=[0]." if can_fix else "Use fewer terms."
        yield (
            f"{name} has {'almost only' if positive < counts.n / 10 else 'mostly'} zeros: θ̂, m̂ "
            f"and the error law rest on the {positive:,} positive rows among {counts.n:,}, and the "
            f"intervals are unreliable. {remedy}"
        )
    elif counts.n_zeros < _EVENTS * (counts.freedom - 1):
        yield (
            f"{name} has only {count(counts.n_zeros, 'zero')}, too few for a logit with "
            f'{counts.freedom:.0f} degrees of freedom. Give zeros= fewer terms, or use zeros="1" '
            "for a constant chance."
        )
    for variable in zeros.terms.categorical:
        if biases_likelihood(levels := len(zeros.terms.levels[variable.code]), counts.n):
            yield (
                f"{variable.short_label} has {levels:,} levels, and so many effects bias a logit's "
                "coefficients away from zero. If its levels are unrelated to the other covariates, "
                "give zeros= terms without it. Otherwise leave out zeros=. "
                f"{least_squares(variable.short_label)}"
            )
