import copy
import dataclasses
import io
import json
import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._output.saving import archive
from tests.designs import ROOT, mixed, model_1

NEW = mixed(20, seed=3).query("abs(x) < 0.45 and abs(w) < 2")


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "model.json":
                change(document := json.loads(content))
                content = json.dumps(document)
            new.writestr(name, content)
    return target


@pytest.fixture
def saved(mixed_fit, tmp_path):
    mixed_fit.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_loaded_model_answers_identically(mixed_fit, saved):
    for loaded in (jt.load(saved), pickle.loads(pickle.dumps(mixed_fit))):
        assert loaded.summary() == mixed_fit.summary()
        np.testing.assert_array_equal(loaded.predict(NEW), mixed_fit.predict(NEW))
        np.testing.assert_array_equal(loaded.predict_interval(NEW), mixed_fit.predict_interval(NEW))
        pd.testing.assert_frame_equal(loaded.component("x"), mixed_fit.component("x"))
    with pytest.raises(jt.InputError, match="keep_data=True"):
        jt.load(saved).bootstrap()


def test_a_pickle_names_no_module_that_could_move(mixed_fit, saved):
    named = []

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    whole, bare = (Reader(io.BytesIO(pickle.dumps(f))).load() for f in (mixed_fit, jt.load(saved)))
    assert named == [("jaxtrans", "_unpickle_fit")] * 2
    np.testing.assert_array_equal(whole.influence, mixed_fit.influence)
    np.testing.assert_allclose(whole.bootstrap(3, 1).thetas, mixed_fit.bootstrap(3, 1).thetas)
    assert bare.summary() == mixed_fit.summary()


def power(theta, y):
    return y**theta


def test_a_pickle_keeps_a_users_family_the_row_labels_and_the_options():
    data = mixed(500).rename(index="row {}".format)
    own = jt.Transform(power, (0.1, 2), domain=(0, np.inf), name="power")
    fit = jt.fit_formula("y ~ s(x) + g", data, transform=own, criterion="gaussian", batching="cpu")
    for again in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert again.summary() == fit.summary()
        np.testing.assert_array_equal(again.predict(NEW), fit.predict(NEW))
        assert again._record.rows.sample.table.index.equals(data.index)
        assert again._record.options.batching == "cpu"
    assert pickle.loads(pickle.dumps(own))(2.0, 3.0) == 9


@pytest.mark.thorough
def test_kept_rows_allow_resampling_again(plain_fit, tmp_path):
    plain_fit.save(tmp_path / "model", keep_data=True)
    loaded = jt.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.influence, plain_fit.influence)
    np.testing.assert_allclose(loaded.bootstrap(150, 1).thetas, plain_fit.bootstrap(150, 1).thetas)


def test_the_size_does_not_follow_n(plain_fit, tmp_path):
    plain_fit.save(tmp_path / "small")
    jt.fit(*model_1(2000)).save(tmp_path / "large")
    assert (tmp_path / "large").stat().st_size < 1.05 * (tmp_path / "small").stat().st_size


def test_a_version_1_file_opens_whole():
    fit = jt.load(ROOT / "tests" / "data" / "version1.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version1.json").read_text())
    new = pd.DataFrame(expected["new"])
    assert (fit.theta, fit.se, fit.n) == pytest.approx((expected["theta"], expected["se"], 300))
    np.testing.assert_allclose(fit.predict(new), expected["mean"], 1e-10)
    np.testing.assert_allclose(fit.predict_interval(new), expected["interval"], 1e-10)
    np.testing.assert_allclose(fit.coefficients.estimate, expected["coefficients"], 1e-10)
    assert fit.residuals.shape == (300,)
    assert list(fit.marginal_effects().index) == ["x", "g[b]", "g[c]", "w"]


def test_a_version_1_file_keeps_its_coding_and_its_float32_labels():
    fit = jt.load(ROOT / "tests" / "data" / "version1_products.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version1_products.json").read_text())
    new = pd.DataFrame(expected["new"]).astype({"dose": "float32"})
    np.testing.assert_allclose(fit.predict(new, "median"), expected["median"], 1e-10)


def test_a_version_2_file_opens_whole():
    fit = jt.load(ROOT / "tests" / "data" / "version2.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version2.json").read_text())
    assert (fit.theta, fit.se, fit.n) == pytest.approx((expected["theta"], expected["se"], 400))
    with pytest.warns(jt.FitWarning, match="2 rows that the data cannot determine"):
        found = fit.predict(pd.DataFrame(expected["new"]))
    np.testing.assert_allclose(found, np.array(expected["mean"], float), 1e-10)
    np.testing.assert_allclose(fit.bootstrap(3, 0).thetas, expected["resamples"], atol=1e-4)


@pytest.mark.parametrize("name", ["version3", "version3_spline"])
def test_a_version_3_file_opens_whole(name):
    fit = jt.load(ROOT / "tests" / "data" / f"{name}.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version3.json").read_text())[name]
    new = pd.DataFrame(expected["new"])
    found = {
        "theta": fit.theta,
        "mean": fit.predict(new),
        "interval": fit.predict_interval(new),
        "scale": fit.predict(new, "scale"),
        "coefficients": fit.coefficients["se"],
        "pvalues": fit.check()["pvalue"],
        "set_aside": fit.set_aside,
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], 1e-9, err_msg=key)


def test_a_version_4_file_opens_whole():
    fit = jt.load(ROOT / "tests" / "data" / "version4.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version4.json").read_text())
    found = {
        "theta": fit.theta,
        "mean": fit.predict(pd.DataFrame(expected["new"])),
        "statistics": fit.test_terms()["statistic"],
        "difference": fit.difference("x", "b", "few")["se"][::20],
        "varying": fit.component("year")["simultaneous_upper"][::20],
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], 1e-8, err_msg=key)
    np.testing.assert_allclose(fit.bootstrap(3, 0).thetas, expected["resamples"], atol=1e-4)


def test_a_version_5_file_opens_whole():
    fit = jt.load(ROOT / "tests" / "data" / "version5.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version5.json").read_text())
    new = pd.DataFrame(expected["new"])
    found = {
        "interval": fit.predict_interval(new, 0.999),
        "upper": fit.coefficients["upper"],
        "band": fit.component("x")["se"][::10],
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], 1e-8, err_msg=key)
    with pytest.warns(jt.FitWarning, match="effect of g.* is arbitrary"):
        effects = fit.marginal_effects(new, method="model")
    np.testing.assert_allclose(effects[:2], expected["effects"], 1e-8)
    with pytest.warns(jt.FitWarning, match="no uncensored rows nearby"):
        fit.predict(new.assign(x=0), "median")


def test_a_version_6_file_opens_whole():
    fit = jt.load(ROOT / "tests" / "data" / "version6.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version6.json").read_text())
    with pytest.warns(jt.FitWarning, match="2 groups"):
        effects = fit.fixed_effects
    found = {
        "interval": fit.predict_interval(pd.DataFrame(expected["new"])),
        "upper": fit.coefficients["upper"],
        "firm": effects["firm"],
        "period": effects["period"],
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], 1e-8, err_msg=key)


@pytest.mark.thorough
@pytest.mark.card
def test_a_version_7_file_opens_whole():
    fit = jt.load(ROOT / "tests" / "data" / "version7.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version7.json").read_text())
    new = pd.DataFrame(expected["new"])
    assert (fit.theta, fit.n) == pytest.approx((expected["theta"], 600))
    for kind in ("mean", "median", "positive"):
        np.testing.assert_allclose(fit.predict(new, kind), expected[kind], 1e-10)
    np.testing.assert_allclose(fit.zero_coefficients["se"], expected["se"], 1e-10)
    contrast = fit.contrast("d", 0, 1, method="model")
    np.testing.assert_allclose(contrast.iloc[0], expected["contrast"], 1e-4)


def test_a_version_8_file_opens_whole():
    fit = jt.load(ROOT / "tests" / "data" / "version8.jxt")
    expected = json.loads((ROOT / "tests" / "data" / "version8.json").read_text())
    assert fit.theta == pytest.approx(expected["theta"])
    np.testing.assert_allclose(fit.predict(pd.DataFrame(expected["new"])), expected["mean"], 1e-10)
    assert fit.interactions["size"].to_dict() == pytest.approx(expected["sizes"])


def document_of(path):
    return archive.read(path) | {"written_by": None}


def test_a_file_names_the_release_that_heads_the_changelog(saved):
    release = re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1]
    assert archive.read(saved)["written_by"] == jt.__version__ == release


def test_a_file_of_the_present_version_is_saved_again_as_it_was(tmp_path):
    path = ROOT / "tests" / "data" / "version8.jxt"
    original = document_of(path)
    assert original["version"] == archive.VERSION
    jt.load(path).save(tmp_path / "model", keep_data=original["rows"] is not None)
    original["estimate"]["is_flat"] = False
    original["check"]["moves"] = []
    assert original["check"].pop("has_theta")  # which the estimate says too
    np.testing.assert_equal(document_of(tmp_path / "model"), original)


def attributes(value):
    """All that a value holds, whatever the schema names."""
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        unsaved = {"table", "gaps", "conflicts", "family", "form", "source"}
        return {name: attributes(getattr(value, name)) for name in set(names) - unsaved}
    if isinstance(value, dict):
        return {key: attributes(item) for key, item in value.items()}
    return list(map(attributes, value)) if isinstance(value, list | tuple) else value


@pytest.mark.parametrize("name", ["grouped_fit", "scaled_fit"])
def test_the_schema_leaves_out_no_attribute(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "model", keep_data=True)
    loaded = jt.load(tmp_path / "model")._record
    parts = (
        "terms estimate predictor kept law support steps check term_tests coefficients components"
    )
    for part in parts.split():
        both = (attributes(getattr(record, part)) for record in (loaded, fit._record))
        np.testing.assert_equal(*both, err_msg=part)


def test_a_key_from_a_later_release_of_the_same_version_is_ignored(mixed_fit, saved, tmp_path):
    later = rewritten(saved, tmp_path / "later", lambda d: d["estimate"].update(novelty=1))
    assert jt.load(later).summary() == mixed_fit.summary()


def test_a_version_4_file_is_saved_again_in_the_present_format(tmp_path):
    old = jt.load(ROOT / "tests" / "data" / "version4.jxt")
    assert (old._record.terms.weights, old._record.terms.clocks) == (None, {})
    old.save(tmp_path / "model")
    assert json.loads(zipfile.ZipFile(tmp_path / "model").read("model.json"))["version"] == 8
    assert jt.load(tmp_path / "model").summary() == old.summary()


def test_the_name_of_the_weights_is_saved(scaled_fit, saved, tmp_path):
    scaled_fit.save(tmp_path / "weighted")
    assert jt.load(tmp_path / "weighted")._record.terms.weights == "weight"
    assert jt.load(saved)._record.terms.weights is None


def test_a_loaded_model_reads_naive_timestamps_in_the_zone_of_its_fit(tmp_path):
    def dated(data):
        return data.assign(x=pd.Timestamp("2023-03-01") + pd.to_timedelta(data.x, "D"))

    data, new = dated(mixed(2000)), dated(NEW)
    fit = jt.fit_formula("y ~ s(x) + w + g", data.assign(x=data.x.dt.tz_localize("Asia/Tokyo")))
    expected = fit.predict(new.assign(x=new.x.dt.tz_localize("Asia/Tokyo")))
    fit.save(tmp_path / "model")
    for model in (fit, jt.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(model.predict(new), expected)


def test_curves_by_level_and_tests_of_terms_need_no_rows(grouped_fit, tmp_path):
    grouped_fit.save(tmp_path / "model")
    loaded = jt.load(tmp_path / "model")
    assert loaded.summary() == grouped_fit.summary()
    assert loaded.difference("x", "a", "b").equals(grouped_fit.difference("x", "a", "b"))
    assert loaded.test_terms().equals(grouped_fit.test_terms())


def test_an_older_file_with_its_rows_can_be_checked():
    fit = jt.load(ROOT / "tests" / "data" / "version1.jxt")
    assert "spread" in set(fit.check()["check"])
    anew = jt.fit_formula(fit._record.estimate.formula, mixed(300))
    np.testing.assert_allclose(fit.test_terms()["statistic"], anew.test_terms()["statistic"], 1e-3)
    errors = (each.marginal_effects(intervals=True)["se"] for each in (fit, anew))
    np.testing.assert_allclose(*errors, 1e-3)


def test_a_file_that_unpacks_to_far_more_than_its_size_is_refused(saved, tmp_path):
    for name, padding in [("zipped", 0), ("bomb", 2**25)]:
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / name, "w", 8) as new:
            for member in old.namelist():
                new.writestr(member, old.read(member) + b" " * padding * (member == "model.json"))
    assert jt.load(tmp_path / "zipped").theta == jt.load(saved).theta
    with pytest.raises(jt.InputError, match=r"unpacks to 32 MiB.*limit"):
        jt.load(tmp_path / "bomb")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_model_keeps_its_permissions(mode, mixed_fit, saved):
    saved.chmod(mode)
    mixed_fit.save(saved)
    assert saved.stat().st_mode & 0o777 == mode


def test_damaged_and_newer_files_get_a_clear_error(saved, tmp_path):
    content = saved.read_bytes()
    middle = len(content) // 2
    for damaged in (
        content[:middle],
        b"",
        b"y,x\n1,2\n",
        content[:middle] + bytes(300) + content[middle + 300 :],
    ):
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(jt.InputError, match="not a complete jaxtrans model"):
            jt.load(tmp_path / "bad")
    later = {"version": 9, "written_by": "7.1.0"}
    with pytest.raises(jt.InputError, match=r"newer.*release 7\.1\.0"):
        jt.load(rewritten(saved, tmp_path / "new", lambda document: document.update(later)))
    with pytest.raises(jt.InputError, match="Cannot read"):
        jt.load(tmp_path / "absent")


def test_code_in_a_stored_formula_is_refused_and_not_run(saved, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    with pytest.raises(jt.InputError, match="cannot use"):
        jt.load(
            rewritten(
                saved,
                tmp_path / "edited",
                lambda d: d["terms"]["written"][0]["variables"][0].update(code=code),
            )
        )
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(mixed_fit, saved, monkeypatch):
    before = saved.read_bytes()

    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(jt.InputError, match="No space"):
        mixed_fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_users_family_is_passed_again_and_recognised(tmp_path):
    own, (X, y) = jt.Transform(lambda t, y: y**t, (0.1, 2)), model_1(100)
    fit = jt.fit(X[:, 1], y, transform=own, criterion="gaussian")
    fit.save(path := tmp_path / "model")
    with pytest.raises(jt.InputError, match="transform="):
        jt.load(path)
    with pytest.raises(jt.InputError, match="not the one"):
        jt.load(path, transform=jt.Transform(lambda t, y: y ** (2 * t), (0.1, 2)))
    np.testing.assert_array_equal(
        jt.load(path, transform=own).predict(X[:3, 1]), fit.predict(X[:3, 1])
    )
