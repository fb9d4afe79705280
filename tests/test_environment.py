"""The rules that `tests/environment.py` sets for a run of the tests."""

import os
import subprocess
import sys

import pytest

from tests.designs import ROOT

SKIPPING = {
    "test_module.py": "import pytest; pytest.importorskip('absent')",
    "test_functions.py": "import pytest\n"
    "def test_package(): pytest.importorskip('absent')\n"
    "def test_other(): pytest.skip('needs a card')",
}


@pytest.mark.parametrize(
    ("ci", "summary"), [("", "3 skipped"), ("true", "1 failed, 1 skipped, 1 error")]
)
def test_a_missing_package_is_a_skip_except_in_ci(ci, summary, tmp_path):
    for name, text in SKIPPING.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-m", "pytest", "-p", "tests.environment"]
    command += ["--continue-on-collection-errors"]
    settings = {"CI": ci, "PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
    )
    assert f"= {summary} in" in done.stdout
