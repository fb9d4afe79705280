"""What is compiled, dispatched and waited for."""

import collections
import contextlib
import gc

import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._fitting.inference import batches
from jaxtrans._jax.rows import Layout
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import size_classes
from tests.designs import mixed, model_1
from tests.optional import pyplot

EDITS = [
    "y ~ s(x) + s(w) + g",
    "y ~ s(x)",
    "y ~ s(x) + w + I(w^2) + g + C(h)",
    "y ~ s(x) + s(w) + s(u) + s(v) + g:w",
    "y ~ x + w",
    "y ~ s(x, by=g) + poly(w, 2)",
    "y ~ s(x) + s(x, by=w) + s(v, period=3) + C(g, base='b')",
]


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    extra = {"u": rng.normal(size=2000), "v": rng.gamma(2, size=2000)}
    return mixed(2000).assign(**extra, h=rng.integers(0, 12, 2000))


@contextlib.contextmanager
def new_programs():
    """The names of the programs that are built, by the library or by a stray JAX operation."""
    names, build = [], programs._build

    def building(stage, *rest):
        names.append(stage.function.__name__)
        return build(stage, *rest)

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "_build", building)
        yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def no_history(monkeypatch):
    monkeypatch.setattr(size_classes, "_used", collections.defaultdict(set))


def use(formula, data, criterion):
    fit = jt.fit_formula(formula, data, criterion=criterion)
    fit.summary()
    fit.predict_interval(data[:5])
    fit.ace()
    fit.bootstrap(3, seed=0, method="pairs")
    fit.test_independence(3, seed=0)
    return fit


@pytest.mark.usefixtures("no_history")
@pytest.mark.filterwarnings("ignore:.*resamples are on a bound", "ignore:.*owes much")
@pytest.mark.parametrize("criterion", ["pl", pytest.param("md", marks=pytest.mark.thorough)])
@pytest.mark.usefixtures("matplotlib")
def test_edits_and_subsets_compile_nothing(data, criterion):
    use("y ~ s(x) + w + g", data, criterion)
    with new_programs() as names:
        thetas = [use(formula, data, criterion).theta for formula in EDITS]
        pyplot().close(use(EDITS[0], data[:1000], criterion).plot())
        assert use(EDITS[0], data[:500], criterion).n == 500
        assert names == []
        jax.jit(lambda x: 2 * x)(1.0)  # the listener does notice a compilation
        assert names
    assert len(set(thetas)) == len(EDITS)


@pytest.mark.usefixtures("no_history")
def test_spare_room_does_not_change_a_fit(data):
    own = jt.fit_formula(EDITS[2], data[:500])
    jt.fit_formula(EDITS[2], data)
    size_classes._used["rows"].remove(own._record.engine.layout.capacity)
    borrowed = jt.fit_formula(EDITS[2], data[:500])
    assert borrowed._record.engine.layout.capacity == 4 * own._record.engine.layout.capacity
    assert (borrowed.theta, borrowed.se) == pytest.approx((own.theta, own.se), abs=1e-9)
    np.testing.assert_allclose(borrowed.coefficients, own.coefficients, 1e-7, 1e-12)


@pytest.mark.usefixtures("no_history")
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_spare_rows_do_not_move_the_bins_of_a_far_row_with_a_small_weight(data):
    data = data[:500].assign(y=data.y.mask(data.index == 0, 5000.0))
    weights, losses = np.where(data.index == 0, 1e-2, 1), []
    for capacity in (576, 2304):
        size_classes._used["rows"] = {capacity}
        fit = jt.fit_formula(EDITS[0], data, weights=weights)
        assert fit._record.engine.layout.capacity == capacity
        losses.append(fit.profile.loss)
    np.testing.assert_allclose(*losses, rtol=0, atol=1e-10)


@pytest.mark.thorough
@pytest.mark.usefixtures("no_history")
def test_a_borrowed_class_does_not_switch_the_algorithm():
    X, y = model_1(105_000, skewed=True)
    own = jt.fit(X, y)
    size_classes._used["rows"] = {2**17}
    borrowed = jt.fit(X, y)
    assert borrowed._record.engine.layout.capacity >= 2**17 > own._record.engine.layout.capacity
    assert (borrowed.theta, borrowed.se) == pytest.approx((own.theta, own.se), abs=1e-10)
    np.testing.assert_allclose(borrowed.profile.loss, own.profile.loss, rtol=0, atol=1e-10)


def test_the_rows_that_a_large_search_samples_do_not_depend_on_the_padding():
    def chosen(layout):
        present = (np.arange(layout.capacity) < 1000).reshape(layout.chunks, -1)
        return np.asarray(jax.jit(lambda present: layout.scattered(100, present))(present))

    np.testing.assert_array_equal(chosen(Layout(1, 1000)), chosen(Layout(3, 512)))
    assert (chosen(Layout(1, 1000)) // 10).tolist() == list(range(100))


@pytest.mark.thorough
@pytest.mark.usefixtures("no_history")
def test_another_class_of_rows_reuses_the_kernel_matrices_programs(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    jt.fit(*model_1(1000))
    with new_programs() as names:
        jt.fit(*model_1(2000))
    assert "regress" in names
    assert not {"_matrices", "_pullback"} & set(names)


@pytest.mark.thorough
def test_a_gpu_fit_dispatches_and_waits_no_more_often_with_more_rows(monkeypatch):
    events, call, fetch = [], programs.call, np.asarray
    array = type(jax.numpy.zeros(1))
    truth = array.__bool__

    def calling(stage, *rest):
        events.append(stage.function.__name__)
        return call(stage, *rest)

    def fetching(value, *rest, **options):
        if isinstance(value, array):
            is_rows = value.ndim > 1 and value.size >= n and value.shape[-1] > 768
            events.append("rows" if is_rows else "wait")
        return fetch(value, *rest, **options)

    def testing(value):
        events.append("wait")
        return truth(value)

    monkeypatch.setattr(programs, "call", calling)
    monkeypatch.setattr(np, "asarray", fetching)
    monkeypatch.setattr(array, "__bool__", testing)
    seen = []
    for n in (1000, 140_000):
        events.clear()
        fit = jt.fit(*model_1(n), batching="gpu", criterion="gaussian")
        engine = fit._record.engine
        lanes, per_call, _ = batches.batch_sizes(engine, 999, None)
        assert min(engine.layout.theta_batch, lanes) > 1
        seen.append((list(events), per_call))
    assert seen[0] == seen[1]
    # Only the results for each row come back: fitted values, residuals and influence.
    assert events.count("rows") == 3
    assert [e for e in events if e not in ("rows", "wait")] == [
        "prepare",
        "solve",
        "outcome",
        "jackknife",
        "tangent",  # this and the next two are for the check
        "working",
        "log_slope",
        "inverse",  # at 1,024 points, for the average prediction
    ]


def test_the_programs_in_memory_are_bounded(monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setattr(programs, "_MOST_KERNELS", 5)
    target, double = programs.Target("quick", jax.devices()[0]), programs.Stage(lambda x: 2 * x)
    for n in range(1, 9):
        assert programs.call(double, (np.ones(n, "f4"),), {}, target).sum() == 2 * n
    assert len(programs._programs) <= 4


@pytest.mark.parametrize("collects", [True, False])
def test_a_trace_leaves_garbage_collection_as_it_was_even_if_it_fails(collects):
    during = []

    def failing(x):
        during.append(gc.isenabled())
        raise KeyError

    target = programs.Target("quick", jax.devices()[0])
    (gc.enable if collects else gc.disable)()
    try:
        with pytest.raises(KeyError):
            programs.call(programs.Stage(failing), (np.ones(1, "f4"),), {}, target)
        assert (during, gc.isenabled()) == ([False], collects)
    finally:
        gc.enable()
