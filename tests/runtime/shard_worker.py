"""Fits on several devices or processes, for test_sharding. Prints one JSON object."""

import functools
import json
import os
import sys

import jax

role, *place = sys.argv[1:]
if role in ("devices", "batching", "panel", "model"):
    jax.config.update("jax_num_cpu_devices", 4)
else:
    if hasattr(os, "sched_setaffinity"):  # several processes need more than one worker's cores
        os.sched_setaffinity(0, range(os.cpu_count()))
    rank, address = int(place[0]), f"127.0.0.1:{place[1]}"
    jax.distributed.initialize(
        address,
        3 if role == "some" else 2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=30,
    )

import jaxtrans as jt  # noqa: E402
from tests.api.test_statistic import pure_results, statistic_results  # noqa: E402
from tests.designs import GROUPED, awkward, grouped, jit, least_squares, mixed, workers  # noqa: E402
from tests.fitting.test_panel_options import panel_results  # noqa: E402
from tests.runtime.test_batching import MANY, batched_results  # noqa: E402

FORMULA = "y ~ s(x) + w + g"
mesh, data = jax.make_mesh((jax.device_count(),), ("rows",)), mixed(2000)
if role == "devices":
    rows, resamples = (
        jt.fit_formula(FORMULA, data, mesh=mesh, shard=s) for s in ("rows", "resamples")
    )
    result = {"theta": rows.theta, "se": rows.se, "influence": rows.influence[-5:].tolist()}
    result["thetas"] = [fit.bootstrap(6, seed=0).thetas.tolist() for fit in (rows, resamples)]
    one = jt.fit_formula(FORMULA, data, criterion="gaussian")
    with jax.default_device(jax.devices()[2]):
        moved = jt.fit_formula(FORMULA, data, criterion="gaussian")
    result["devices"] = [fit._record.engine.problem.widths.device.id for fit in (one, moved)]
    result["moved"] = moved.theta
    loss = functools.partial(jt.loss, 0.5, criterion="gaussian")
    x, y = data.x.to_numpy(), data.y.to_numpy()
    with jax.set_mesh(mesh):
        result["under"] = jt.fit_formula(FORMULA, data, mesh=mesh).theta
        sharded = jax.device_put((x, y), jax.P("rows"))
        result["loss"] = float(jax.jit(functools.partial(loss, mesh=mesh))(*sharded))

        def shifted(x, y, shift):
            family = jt.Transform(lambda t, y: (y + shift) ** t, (0.1, 2))
            options = {"transform": family, "criterion": "gaussian", "mesh": mesh}
            return jt.loss(0.5, jt.Covariates(linear=x), y, **options)

        result["closure"] = float(jit(shifted)(*sharded, 2.0))
elif role == "model":
    result = {
        "rows": statistic_results(mesh=mesh),
        "resamples": statistic_results(mesh=mesh, shard="resamples"),
    }
    with jax.set_mesh(mesh):
        result["sharded"] = pure_results(
            lambda rows: jax.device_put(rows, jax.P("rows")), mesh=mesh
        )
elif role == "panel":
    result = panel_results(workers(), mesh=mesh)
elif role == "panel-processes":
    rows = workers()
    result = panel_results(rows[(rows.index % 3 == 0) == (rank == 0)], mesh=mesh)
elif role == "batching":
    result = batched_results(mesh=mesh, batching="gpu")
    fit = jt.fit_formula(FORMULA, mixed(MANY), mesh=mesh, shard="resamples", batching="gpu")
    result["shared resamples"] = fit.bootstrap(5, seed=0).thetas.tolist()
elif role == "some":
    # The first process is left out of the mesh.
    mesh = jax.sharding.Mesh(jax.devices()[1:], ("rows",))
    try:
        fit = jt.fit_formula(FORMULA, data[rank - 1 :: 2], mesh=mesh, criterion="gaussian")
        result = {"theta": fit.theta, "n": fit.n}
    except jt.InputError as error:
        result = {"refusal": str(error)}
else:
    # Uneven shares, and the first process never sees one of the categories.
    first = (data.index < 700) & (data.g != "a")
    mine = data[first if rank == 0 else ~first]
    try:
        jt.fit_formula(FORMULA, mine.assign(y=-mine.y) if rank else mine, mesh=mesh)
    except jt.InputError as error:
        refusal = str(error)
    fit = jt.fit_formula(FORMULA, mine, mesh=mesh)
    result = {
        "theta": fit.theta,
        "se": fit.se,
        "n": fit.n,
        "local": len(fit.residuals),
        "refusal": refusal,
    }
    result |= {"coefficients": fit.coefficients.se.tolist(), "mean": fit.predict(data[:3]).tolist()}
    # Here every process holds all of the rows.
    shared, key = {"mesh": mesh, "shard": "resamples"}, jax.random.key(0)
    result["thetas"] = jt.fit_formula(FORMULA, data, **shared).bootstrap(5, 0).thetas.tolist()
    x, options = data[["x", "w"]], {"criterion": "gaussian", "smoother": jt.Smoother(least_squares)}
    result["pure"] = jt.bootstrap(key, x, data.y, 5, **options, **shared).tolist()
    formula, rows = awkward()
    fit = jt.fit_formula(formula, rows[first if rank == 0 else ~first], mesh=mesh)
    result["awkward"] = [fit.theta, fit.se, *fit.coefficients.se, len(fit.warnings)]
    rows = grouped(2000)
    fit = jt.fit_formula(GROUPED, rows[first if rank == 0 else ~first], mesh=mesh)
    result["grouped"] = [fit.theta, *fit.test_terms()["statistic"]]
print(json.dumps(result), flush=True)
if role == "processes":
    if rank:
        os._exit(0)
    try:
        jt.fit_formula(FORMULA, mine, mesh=mesh)
    except Exception as error:
        print(f"lost: {type(error).__name__}", flush=True)
        os._exit(3)
