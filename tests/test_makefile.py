"""`make` says which Python it needs, and recovers from an environment that a wrong one left."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def old_python(tmp_path):
    """This interpreter, passing for 3.9: a machine need not have a real one."""
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.version_info = (3, 9, 18)")
    program = tmp_path / "python3.9"
    program.write_text(
        '#!/bin/sh\n[ "$1" = --version ] && exec echo Python 3.9.18\n'
        f'PYTHONPATH="{tmp_path}" exec "{sys.executable}" "$@"'
    )
    program.chmod(0o755)
    return program


def test_an_old_python_is_named_before_anything_is_made(tmp_path, old_python):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(ROOT / ".ci", tmp_path / ".ci")
    command = ["make", "demo", f"PYTHON={old_python}"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode
    assert f"needs Python 3.11 or later, but {old_python} is Python 3.9.18" in ended.stderr
    assert not (tmp_path / ".venv").exists()


def test_an_old_pythons_environment_is_replaced_and_a_good_one_kept(tmp_path, old_python):
    folder = tmp_path / ".venv"
    (folder / "bin").mkdir(parents=True)
    for name in ("python", "pip"):
        shutil.copy(old_python, folder / "bin" / name)
    subprocess.run([ROOT / ".ci" / "make-venv", sys.executable, folder], check=True)
    assert "3.9" not in subprocess.check_output([folder / "bin" / "python", "--version"], text=True)
    (folder / "mine").touch()
    subprocess.run([ROOT / ".ci" / "make-venv", old_python, folder], check=True)
    assert (folder / "mine").exists()
