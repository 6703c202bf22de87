"""The wheel, installed outside the checkout, holds all that the demo needs and says when it is shadowed."""

import re
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.service import harness

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source archive, as an installer builds it."""
    folder = tmp_path_factory.mktemp("wheel")
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(command, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def test_it_holds_every_file_of_the_packages(wheel):
    packages = "bonusmalus", "core", "service", "migrations"
    files = (file for name in packages for file in (ROOT / name).rglob("*"))
    wanted = {file.relative_to(ROOT).as_posix() for file in files if file.is_file() and file.suffix != ".pyc"}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == wanted


@pytest.fixture(scope="module")
def home(wheel, tmp_path_factory):
    """A virtual environment with the wheel in it."""
    venv.create(home := tmp_path_factory.mktemp("venv"), symlinks=True)
    python = home / "bin" / "python"
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel]
    subprocess.run(install, check=True, capture_output=True)
    # This lends the dependencies, but not the checkout: a folder added so has its own .pth files ignored.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return home


def test_installed_elsewhere_it_serves_the_demo(home, tmp_path, monkeypatch):
    python = home / "bin" / "python"
    where = subprocess.check_output([python, "-c", "import service; print(service.__file__)"], cwd=tmp_path)
    assert where.decode().startswith(str(home))

    monkeypatch.setattr(harness, "COMMAND", str(home / "bin" / "bonusmalus"))
    process = harness.serve(tmp_path, "", "--demo")
    try:
        with process.api() as api:
            assert api.coefficient("/v1/portfolios/demo", "P00000001")["model_version"] == 1
            for page in ("/", "/docs"):
                text = api.get(page, follow_redirects=True).text
                assets = re.findall(r'(?:src|href)="([^"]+\.(?:js|css)[^"]*)"', text)
                assert assets and all(asset.startswith("/") and api.get(asset).is_success for asset in assets)
    finally:
        assert process.stop() == 0
    assert (tmp_path / "bonusmalus-data" / "bonusmalus.db").exists()


def _ended(command, folder, **variables):
    environment = harness.environment("") | {"PYTHONPATH": ""} | variables
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def _own_package(folder, name):
    (folder / name).mkdir()
    (folder / name / "__init__.py").write_text("")
    return f"Another `{name}` ({folder.resolve() / name / '__init__.py'}) shadows"


def test_the_import_is_light_and_offers_what_core_does(home, tmp_path):
    (tmp_path / "migrations").mkdir()  # with no __init__.py it shadows nothing
    script = """
import sys, bonusmalus, core
assert not {"numpy", "polars", "service"} & set(sys.modules)
assert bonusmalus.__all__ == dir(bonusmalus) and not hasattr(bonusmalus, "fitt")
assert all(getattr(bonusmalus, name) is getattr(core, name) for name in core.__all__ if name != "fit")
assert bonusmalus.fit and "service" not in sys.modules  # so it works where that is shadowed
"""
    ended = _ended([home / "bin" / "python", "-c", script], tmp_path)
    assert (ended.returncode, ended.stderr) == (0, "")


@pytest.mark.parametrize("way", ["beside the script", "on PYTHONPATH", "already imported"])
@pytest.mark.parametrize("name", ["core", "service", "migrations"])
def test_the_import_names_a_package_that_shadows_ours(home, tmp_path, name, way):
    (own := tmp_path / "own").mkdir()
    said = _own_package(own, name)
    script = (own if way == "beside the script" else tmp_path) / "script.py"
    earlier = f"import sys; sys.path.insert(0, {str(own)!r}); import {name}; del sys.path[0]\n"
    script.write_text(earlier * (way == "already imported") + "import bonusmalus; bonusmalus.InputError")
    ended = _ended([home / "bin" / "python", script], tmp_path, PYTHONPATH=str(own) * ("PATH" in way))
    assert said in ended.stderr and "Rename yours" in ended.stderr
    assert ("ImportError" in ended.stderr, ended.returncode) == ((True, 1) if name == "core" else (False, 0))


@pytest.mark.parametrize("name", ["core", "service", "migrations"])
def test_the_command_names_a_package_that_shadows_ours(home, tmp_path, name):
    said = _own_package(tmp_path, name)
    ended = _ended([home / "bin" / "bonusmalus", "migrate"], tmp_path, PYTHONPATH=str(tmp_path))
    assert ended.returncode == 1 and ended.stderr.startswith(f"bonusmalus: {said}")
    assert "Rename yours" in ended.stderr and not (tmp_path / "bonusmalus-data").exists()


def test_the_command_works_in_a_folder_that_has_such_packages(home, tmp_path):
    for name in "core", "service", "migrations":
        _own_package(tmp_path, name)
    ended = _ended([home / "bin" / "bonusmalus", "migrate"], tmp_path)
    assert ended.returncode == 0, ended.stderr


def test_a_package_installed_over_ours_is_named(wheel, tmp_path):
    zipfile.ZipFile(wheel).extractall(tmp_path)
    (tmp_path / "core" / "__init__.py").write_text("")
    ended = _ended([sys.executable, "-c", "import bonusmalus"], tmp_path)
    assert "ImportError: Another package named `core` has replaced" in ended.stderr
    assert "Install bonusmalus again" in ended.stderr
