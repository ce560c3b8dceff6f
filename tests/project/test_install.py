"""The built wheel, used away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import packages_distributions, requires
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
MAIN = """
import sys
hidden = sys.argv.pop(1).split()
class NotInstalled:
    def find_spec(name, path, target=None):
        if name in hidden:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, NotInstalled)
import larzeh.cli
assert "unpacked" in larzeh.cli.__file__
larzeh.cli.main()
"""


@pytest.fixture(scope="module")
def larzeh(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "unpacked")
    # Compiling it all again takes a minute. Numba's cache goes by a file's time and size.
    for cached in (ROOT / "larzeh").rglob("__pycache__/*.nb[ci]"):
        source = cached.parents[1] / f"{cached.name.partition('.')[0]}.py"
        unpacked = folder / "unpacked" / source.relative_to(ROOT)
        if unpacked.exists():
            shutil.copystat(source, unpacked)
            (unpacked.parent / "__pycache__").mkdir(exist_ok=True)
            shutil.copy(cached, unpacked.parent / "__pycache__")

    def run(*arguments, without=()):
        return subprocess.run(
            [sys.executable, "-c", MAIN, " ".join(without), *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder / "unpacked")},
            capture_output=True,
            text=True,
        )

    return run


@pytest.fixture(scope="module")
def extras():
    """The modules that only an extra brings."""

    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    base = {plain(each) for each in requires("larzeh") if "extra ==" not in each}
    others = {plain(each) for each in requires("larzeh")} - base - {"larzeh"}
    modules = [name for name, owners in packages_distributions().items() if others & set(map(plain, owners))]
    assert "torch" in modules
    return modules


def test_the_base_package_runs_the_demo_without_any_extra(larzeh, extras):
    done = larzeh("demo", without=extras)
    assert done.returncode == 0, done.stderr
    assert re.search(r"BW,RJOB,,EH,P,2009-08-24T00:20:07\.[67]", done.stdout)


def test_the_base_package_lists_every_command(larzeh, extras):
    assert re.search(r"centre .*pick .*train ", larzeh("--help", without=extras).stdout, re.DOTALL)


def test_a_command_whose_extra_is_missing_names_the_install_line(larzeh, extras):
    done = larzeh("train", without=extras)
    assert done.returncode == 2
    assert "larzeh[train]" in done.stderr


def test_the_installed_package_finds_its_configs(larzeh):
    assert "init: multitask" in larzeh("train", "experiment=stead", "init=multitask", "--show-config").stdout
