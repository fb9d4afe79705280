import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtrans as jt
from tests.api.test_statistic import pure_results, statistic_results
from tests.designs import ROOT, awkward, mixed

pytestmark = pytest.mark.thorough


def start(*arguments):
    command = [sys.executable, "-m", "tests.runtime.shard_worker", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(*workers):
    try:
        outputs = [worker.communicate(timeout=300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    results = [[line for line in out.splitlines() if line.startswith("{")] for out, _ in outputs]
    assert all(results), outputs
    return [json.loads(lines[0]) for lines in results], outputs


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def found():
    return finish(start("devices"))[0][0]


@pytest.fixture(scope="module")
def gaussian():
    return jt.fit_formula("y ~ s(x) + w + g", mixed(2000), criterion="gaussian").theta


def test_the_callers_default_device_is_used_after_a_fit_on_another(found, gaussian):
    assert found["devices"] == [0, 2]
    assert found["moved"] == pytest.approx(gaussian, abs=1e-8)


def test_a_mesh_works_under_set_mesh(found):
    data = mixed(2000)
    assert found["under"] == found["theta"]
    assert found["loss"] == pytest.approx(
        float(jt.loss(0.5, data.x, data.y, criterion="gaussian")), rel=1e-5
    )
    lines = jt.fit_formula("I(y + 2) ~ x", data, criterion="gaussian", grid=[0.5])
    assert found["closure"] == pytest.approx(lines.profile.loss[0], rel=1e-5)


def test_a_mesh_may_leave_some_processes_out(gaussian):
    port = free_port()
    (outside, *inside), _ = finish(*(start("some", rank, port) for rank in range(3)))
    assert "no device of this process" in outside["refusal"]
    assert inside == [{"theta": pytest.approx(gaussian, abs=1e-8), "n": 2000}] * 2


def test_four_devices_give_the_single_device_answer(found, mixed_fit):
    assert (found["theta"], found["se"]) == pytest.approx((mixed_fit.theta, mixed_fit.se), abs=1e-8)
    np.testing.assert_allclose(found["influence"], mixed_fit.influence[-5:], atol=1e-9)
    np.testing.assert_allclose(
        found["thetas"], [mixed_fit.bootstrap(6, seed=0).thetas] * 2, atol=1e-7
    )


def test_models_and_statistics_on_a_mesh_are_those_of_one_device():
    (found,), _ = finish(start("model"))
    expected = statistic_results()
    np.testing.assert_allclose([found["rows"], found["resamples"]], [expected] * 2, 1e-5)
    np.testing.assert_allclose(found["sharded"], pure_results(), 1e-3)


def test_two_processes_agree_share_errors_and_notice_a_loss(mixed_fit, grouped_fit):
    port = free_port()
    workers = [start("processes", rank, port) for rank in (0, 1)]
    with pytest.warns(jt.FitWarning):
        hard = jt.fit_formula(*awkward())
    data = mixed(2000)
    lines = jt.fit_formula("y ~ x + w", data, criterion="gaussian").bootstrap(5, jax.random.key(0))
    results, outputs = finish(*workers)
    for found in results:
        np.testing.assert_allclose(found["thetas"], mixed_fit.bootstrap(5, 0).thetas, atol=1e-7)
        np.testing.assert_allclose(found["pure"], lines.thetas, atol=1e-3)  # in float32
        assert found["awkward"] == pytest.approx(
            [hard.theta, hard.se, *hard.coefficients.se, len(hard.warnings)], rel=1e-4
        )
        assert (found["theta"], found["se"]) == pytest.approx(
            (mixed_fit.theta, mixed_fit.se), abs=1e-8
        )
        expected = [grouped_fit.theta, *grouped_fit.test_terms()["statistic"]]
        assert found["grouped"] == pytest.approx(expected, rel=1e-5)
        assert found["n"] == 2000
        assert "outside the domain" in found["refusal"]
        np.testing.assert_allclose(found["coefficients"], mixed_fit.coefficients.se, 1e-6)
        np.testing.assert_allclose(found["mean"], mixed_fit.predict(mixed(2000)[:3]), 1e-4)
    assert results[0]["local"] < results[1]["local"] == 2000 - results[0]["local"]
    assert workers[0].returncode == 3, outputs[0]
