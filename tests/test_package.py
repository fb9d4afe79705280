import ast
import collections
import re
import subprocess
import sys

import pytest

from tests.designs import ROOT


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


PACKAGE = ROOT / "jaxtrans"


def test_the_core_imports_only_jax_and_optax():
    paths = [path for part in ("_core", "_jax") for path in (PACKAGE / part).rglob("*.py")]
    names = {name for path in paths for name in imports(path)}
    outside = {name for name in names if name.split(".")[0] not in sys.stdlib_module_names}
    assert {"jax", "optax"} <= outside
    allowed = r"jax(?!\._src)(\.|$)|optax|jaxtrans\._(core|jax|errors)"
    assert not [name for name in outside if not re.match(allowed, name)]


# A module may import only from its own floor's folder and from lower floors.
FLOORS = """
    __main__ | _cli sklearn | __init__ | _api | _output | _fitting | _prediction | _data
    | _runtime _files | _core.inference | _core.binary | _core.estimation _core.model
    | _core.absorption _core.interactions | _core.joint
    | _core.criteria _core.search _core.results | _core.smoothers _core.transforms | _core.design
    | _core | _jax | _errors _version
"""


def import_graph():
    """For each module of the package, those of its modules that it imports, lazily or not."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "jaxtrans").rglob("*.py")
    }
    return {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        & paths.keys()
        for module, path in paths.items()
    }


def test_imports_point_only_down_the_steps_of_a_fit():
    floor = {name: k for k, names in enumerate(FLOORS.split("|")) for name in names.split()}

    def folder(module):
        parts = module.split(".")[1:] or ["__init__"]
        return ".".join(parts[: 1 + (parts[0] == "_core")])

    graph = import_graph()
    assert "jaxtrans._output.plots" in graph["jaxtrans._api.result"]
    links = {(folder(a), folder(b)) for a, used in graph.items() for b in used}
    assert [(a, b) for a, b in links if a != b and floor[b] <= floor[a]] == []


def test_only_the_preparation_and_the_error_law_know_which_regression_there_is():
    kinds = {
        f"jaxtrans._core.estimation.{name}" for name in ("backfitted", "absorbed", "joint_problem")
    }
    knowing = {a.removeprefix("jaxtrans.") for a, used in import_graph().items() if used & kinds}
    own = {
        f"_core.estimation.{name}"
        for name in ("adjoint", "joint_search", "sketch", "absorbed", "absorbed_adjoint")
    }
    own.add("_core.estimation.interacting")  # its first round is a regression of its own
    of_ml = {"_fitting.fitted_law", "_fitting.inference.family_test"}
    assert knowing - own - of_ml == {"_core.estimation.preparation"}


def test_no_module_or_class_shares_its_name():
    paths = [path for path in PACKAGE.rglob("*.py") if path.stem != "__init__"]
    trees = (ast.parse(path.read_text("utf-8")) for path in paths)
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    names = collections.Counter(name.strip("_") for name in [*(p.stem for p in paths), *classes])
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxtrans
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(sorted({"matplotlib", "sklearn", "openpyxl", "optax", "scipy"} & set(sys.modules)), changed)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "[] []\n"


PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for page in PAGES
}


@pytest.mark.examples
@pytest.mark.usefixtures("matplotlib")
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_in_the_docs_run_without_a_warning(page, tmp_path):
    pytest.importorskip("sklearn")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    command = [sys.executable, "-W", "error::UserWarning", "-c", "\n".join(EXAMPLES[page])]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_docs_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
