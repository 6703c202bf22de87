"""The wheel, installed outside the checkout, holds all that the demo needs."""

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
    files = (file for name in ("core", "service", "migrations") for file in (ROOT / name).rglob("*"))
    wanted = {file.relative_to(ROOT).as_posix() for file in files if file.is_file() and file.suffix != ".pyc"}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == wanted


def test_installed_elsewhere_it_serves_the_demo(wheel, tmp_path, monkeypatch):
    venv.create(home := tmp_path / "venv", symlinks=True)
    python = home / "bin" / "python"
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel]
    subprocess.run(install, check=True, capture_output=True)
    # This lends the dependencies, but not the checkout: a folder added so has its own .pth files ignored.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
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
