import errno
import importlib.util
import io
import json
import os
import shutil
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._core.transforms.exported import family_of
from jaxtrans._runtime import cache, environment, programs, progress, sources
from tests.compiling import jax_cache
from tests.designs import ROOT, model_1

pytestmark = pytest.mark.usefixtures("no_jax_cache")
posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="POSIX permissions")
TRACES = []


def transformed(family, y):
    TRACES.append(family)
    return family.value(np.float32(2), y)


def afresh(transform=None, rows=2):
    """Λ₂(3) as a new process would compute it, and whether it had to compile."""
    family, before = family_of(transform or jt.Transform.named("boxcox")), len(TRACES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "_programs", type(programs._programs)())
        target, y = programs.Target("quick", jax.devices()[0]), np.full(rows, 3, "f4")
        value = programs.call(programs.Stage(transformed), (family, y), {}, target)
    return round(float(value[0]), 4), len(TRACES) > before


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXTRANS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.card
def test_a_program_is_compiled_once(folder):
    assert [afresh(), afresh(), afresh(rows=3)] == [(4, True), (4, False), (4, True)]


def test_the_cache_is_on_by_default_and_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXTRANS_CACHE", "off")
    assert [afresh(), afresh(), list(tmp_path.iterdir())] == [(4, True), (4, True), []]
    monkeypatch.delenv("JAXTRANS_CACHE")
    assert [afresh(), afresh()] == [(4, True), (4, False)]
    assert len(list((tmp_path / "jaxtrans").iterdir())) == 1


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + bytes(50) + b[149:]]
)
def test_a_damaged_entry_costs_one_compilation(folder, damage):
    afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [afresh(), afresh()] == [(4, True), (4, False)]


def test_an_entry_that_jax_will_not_load_costs_one_compilation(folder, monkeypatch):
    def refuse(*arguments, **options):
        raise jax.errors.JaxRuntimeError("made for another processor")

    afresh()
    monkeypatch.setattr(cache.serialize_executable, "deserialize_and_load", refuse)
    assert afresh() == (4, True)


@pytest.mark.card
def test_a_program_from_jaxs_own_cache_is_not_stored_again(folder, tmp_path):
    with jax_cache(tmp_path / "jax"):
        assert [afresh(), afresh()] == [(4, True), (4, False)]
        shutil.rmtree(folder)  # an upgrade loses this cache's entries, but not JAX's
        assert [afresh(), list(folder.iterdir()), afresh()] == [(4, True), [], (4, True)]
        assert [afresh(rows=3), afresh(rows=3)] == [(4, True), (4, False)]


# XLA runs a small program at once, and reports the failure of a large one only with its result.
@pytest.mark.parametrize("rows", [2, 10**6])
def test_an_entry_that_loads_but_cannot_run_costs_one_compilation(folder, rows, monkeypatch):
    serialise = cache.serialize_executable.serialize

    def without_kernels(compiled):
        return serialise(cache.serialize_executable.deserialize_and_load(*serialise(compiled)))

    with monkeypatch.context() as patch:
        patch.setattr(cache.serialize_executable, "serialize", without_kernels)
        afresh(rows=rows)
    assert afresh(rows=rows) == (4, True)
    monkeypatch.setattr(cache, "_unusable", set())
    assert afresh(rows=rows) == (4, False)


def test_an_entry_under_another_name_is_not_run(folder):
    afresh(jt.Transform.named("yeo_johnson"))
    (other,) = folder.iterdir()
    afresh()
    (entry,) = set(folder.iterdir()) - {other}
    entry.write_bytes(other.read_bytes())
    assert afresh() == (4, True)


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
@pytest.mark.parametrize("failing", ["open", "replace"])
def test_a_disk_that_takes_nothing_still_serves_what_it_has(folder, monkeypatch, code, failing):
    def refuse(*arguments, **options):
        raise OSError(code, os.strerror(code))

    afresh()
    monkeypatch.setattr(os, failing, refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [afresh(), afresh(rows=3), afresh(rows=3)] == [(4, False), (4, True), (4, True)]
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_cannot_be_made_costs_compilations(folder):
    folder.touch()
    assert [afresh(), afresh()] == [(4, True), (4, True)]


@posix
def test_nothing_that_others_can_write_is_run(folder):
    afresh()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    assert [afresh(), afresh()] == [(4, True), (4, False)]
    folder.chmod(0o777)
    assert afresh() == (4, True)


def test_a_users_function_is_never_taken_for_another(folder):
    first, second = (
        jt.Transform(function, (1, 3), name="boxcox")
        for function in (lambda t, y: y**t, lambda t, y: t * y)
    )
    assert [afresh(first), afresh(second)] == [(9, True), (6, True)]
    assert list(folder.iterdir()) == []


def test_old_entries_make_way_and_other_files_stay(folder, monkeypatch):
    afresh()
    (old,) = folder.iterdir()
    (folder / "notes.program").write_text("mine")
    monkeypatch.setattr(cache, "_MOST_BYTES", 1)
    cache._prune.cache_clear()
    afresh(rows=3)
    assert (old.exists(), len(list(folder.iterdir()))) == (False, 2)


@pytest.mark.parametrize(
    ("option", "value", "matters"),
    [
        ("jax_disable_most_optimizations", True, True),
        ("jax_optimization_level", "O1", True),
        ("jax_default_matmul_precision", "bfloat16", True),
        ("jax_explain_cache_misses", True, False),
    ],
)
def test_a_program_is_kept_for_the_options_it_was_compiled_under(folder, option, value, matters):
    usual = jax.config.values[option]
    jax.config.update(option, value)
    try:
        afresh()
    finally:
        jax.config.update(option, usual)
    assert [afresh(), afresh()] == [(4, matters), (4, False)]


def test_a_program_in_memory_follows_the_options_too(folder):
    family, y = family_of(jt.Transform.named("boxcox")), np.ones(17, "f4")
    target, before = programs.Target("quick", jax.devices()[0]), len(TRACES)
    for precision in ("bfloat16", "highest", "highest"):
        with jax.default_matmul_precision(precision):
            programs.call(programs.Stage(transformed), (family, y), {}, target)
    assert len(TRACES) == before + 2


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/cpuinfo")
def test_nodes_share_programs_only_if_their_processors_are_alike(folder, monkeypatch):
    def compiles(model=85, flags="avx2", clock=2400, cores=4):
        text = f"processor\t: 0\nmodel\t\t: {model}\ncpu MHz\t\t: {clock}\nflags\t\t: {flags}\n\n"
        monkeypatch.setattr(environment, "open", lambda *_, **__: io.StringIO(text), raising=False)
        monkeypatch.setattr(environment, "CORES", cores)
        return afresh()[1]

    monkeypatch.setattr(environment, "_processor", environment._processor.__wrapped__)
    assert [compiles(), compiles(clock=3100)] == [True, False]
    assert compiles(model=106) and compiles(flags="avx2 gfni") and compiles(cores=1)


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_cache_is_off_if_jax_cannot_serialise(folder, monkeypatch):
    monkeypatch.delattr(jax.experimental, "serialize_executable")
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    monkeypatch.setattr(programs, "cache", imported(ROOT / "jaxtrans/_runtime/cache.py"))
    assert [afresh(), afresh(), folder.exists()] == [(4, True), (4, True), False]


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A source file, and a function that imports its package as a new process would."""
    (runtime := tmp_path / "package" / "_runtime").mkdir(parents=True)
    shutil.copy(sources.__file__, runtime)
    (module := runtime.parent / "module.py").write_text("old = 1")
    return module, lambda: monkeypatch.setattr(cache, "sources", imported(runtime / "sources.py"))


def test_source_that_changes_after_the_import_is_not_taken_for_the_running_code(folder, package):
    module, start = package
    start()
    module.write_text("newer = 2")
    assert (afresh(), list(folder.iterdir())) == ((4, True), [])
    start()
    assert [afresh(), afresh()] == [(4, True), (4, False)]
    module.write_text("newest = 3")
    start()
    assert afresh() == (4, True)


@pytest.mark.parametrize("changed", ["source", "optax"])
def test_nothing_is_stored_once_a_later_import_could_read_other_code(
    folder, package, changed, monkeypatch
):
    module, start = package
    start()
    afresh()
    if changed == "source":
        module.write_text("newer = 2")
    else:
        monkeypatch.setattr("optax.__version__", "99")
    assert [afresh(), afresh(rows=3), afresh(rows=3)] == [(4, False), (4, True), (4, True)]


SCRIPT = """
import json, os, sys, jax
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **k: compiled.append(event))
import jaxtrans as jt
from tests.designs import mixed
existed = os.path.exists(os.environ["JAXTRANS_CACHE"])
fit = jt.fit_formula(sys.argv[1], mixed(int(sys.argv[2])))
fit.summary()
print(json.dumps([fit.theta, existed, len(compiled), "scipy" in sys.modules]))
"""


@pytest.mark.thorough
def test_processes_fill_the_cache_together_and_another_model_uses_it(folder, mixed_fit):
    def start(*arguments):
        command = [sys.executable, "-c", SCRIPT, *arguments]
        return subprocess.Popen(command, cwd=ROOT, stdout=-1, stderr=-1, text=True)

    def result(process):
        out, err = process.communicate(timeout=300)
        assert err == ""
        return json.loads(out)

    first, second = map(result, [start("y ~ s(w) + x + g", "1900") for _ in range(2)])
    assert first[0] == second[0]
    assert not (first[1] and second[1])
    assert first[2] + second[2] > 0
    later = result(start("y ~ s(x) + w + g", "2000"))
    assert later == [pytest.approx(mixed_fit.theta, abs=1e-9), True, 0, False]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_is_announced_once_and_only_to_a_person(terminal, monkeypatch, capsys):
    monkeypatch.setenv("JAXTRANS_CACHE", "off")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for patience, notices in [(600, 0), (0, terminal)]:
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        monkeypatch.setattr(progress, "_PAUSE", 600)
        monkeypatch.setattr(programs, "_notice", progress.Notice())
        afresh(), afresh()
        assert capsys.readouterr().err.count("compiling") == notices


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_its_progress_to_a_person_and_then_clears_it(
    terminal, monkeypatch, capsys
):
    shown, step = [], progress.step

    def slow_step():
        """The search waits until its step has been shown."""
        step()
        for _ in range(2000 * terminal):
            shown.append(capsys.readouterr().err)
            if "step 1" in "".join(shown):
                break
            time.sleep(0.005)

    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for name, value in {"_PATIENCE": 0, "_REFRESH": 0.005, "step": slow_step}.items():
        monkeypatch.setattr(progress, name, value)
    jt.fit(*model_1(500))
    text = "".join(shown) + capsys.readouterr().err
    assert ("searching for theta, step 1" in text) == bool(text) == terminal
    assert text.endswith(" \r") == terminal
