import ast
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


def test_the_core_imports_only_jax_and_optax():
    names = {name for path in (ROOT / "jaxtrans" / "_core").rglob("*.py") for name in imports(path)}
    outside = {name for name in names if name.split(".")[0] not in sys.stdlib_module_names}
    assert {"jax", "optax"} <= outside
    assert not [
        n for n in outside if not re.match(r"jax(?!\._src)(\.|$)|optax|jaxtrans\._(core|errors)", n)
    ]


STEPS = ["_cli", "sklearn", "_api", "_output", "_fitting", "_prediction", "_data", "_runtime"]
STEPS += ["_files", "_core", "_errors", "_version"]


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
    def rank(module):
        # The package's own `__init__` stands between the front ends and the rest.
        step = (module + ".").split(".")[1]
        return {"__main__": -1, "": 1.5}.get(step) or STEPS.index(step)

    graph = import_graph()
    assert "jaxtrans._output.plots" in graph["jaxtrans._api.result"]
    assert [(a, b) for a, used in graph.items() for b in used if rank(b) < rank(a)] == []


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxtrans
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(sorted({"matplotlib", "sklearn", "openpyxl", "optax", "scipy"} & set(sys.modules)), changed)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "[] []\n"


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for page in PAGES
}


@pytest.mark.examples
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_in_the_docs_run_without_a_warning(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    command = [sys.executable, "-W", "error::UserWarning", "-c", "\n".join(EXAMPLES[page])]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_docs_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
