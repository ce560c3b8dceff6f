"""The manual's commands and examples, as typed."""

import doctest
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import obspy
import pytest
from click.testing import CliRunner

import larzeh
from larzeh.cli import cli
from larzeh.training.config import Call

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    [
        ROOT / "README.md",
        ROOT / "CONTRIBUTING.md",
        *ROOT.glob("docs/**/*.md"),
        *ROOT.glob("deploy/*.md"),
        *ROOT.glob("larzeh/weights/*.md"),
    ]
)
API = re.findall(r"^::: (.*)", (ROOT / "docs/reference/api.md").read_text(encoding="utf-8"), re.MULTILINE)
# A command that needs no shell runs in the test's own process, since each new one spends seconds on imports.
PLAIN = re.compile(
    r"""^((?:PYTHONPATH=\. )?larzeh (?:[\w =:./-]|'[^'\n]*')*|python -c "[^"$`\\]*")$""", re.MULTILINE
)


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def pages(*languages):
    chosen = [page for page in PAGES if not languages or blocks(page, *languages)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: str(page.relative_to(ROOT)))


def run_here(words, monkeypatch):
    if words[0] == "python":
        exec(words[2], {})
        return
    if words[0] == "PYTHONPATH=.":
        monkeypatch.syspath_prepend(Path.cwd())
    result = CliRunner().invoke(cli, words[words.index("larzeh") + 1 :], catch_exceptions=False)
    assert result.exit_code == 0, f"{shlex.join(words)}\n{result.output}"


@pytest.mark.slow
@pages("sh", "python")
def test_a_pages_examples_run_in_order_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LARZEH_DATA", raising=False)
    environment = {key: value for key, value in os.environ.items() if key != "LARZEH_DATA"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, text in blocks(page, "sh", "python"):
        for part in filter(str.strip, PLAIN.split(text) if language == "sh" else [text]):
            if PLAIN.fullmatch(part):
                run_here(shlex.split(part), monkeypatch)
                continue
            program = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
            done = subprocess.run([*program, "-c", part], env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{part}\n{done.stderr}"


@pytest.mark.slow
@pages("console")
def test_commands_that_need_a_users_data_name_real_scripts_flags_and_settings(page):
    text = "".join(text for _, text in blocks(page, "console")).replace("\\\n", " ")
    for script in re.findall(r"python (\S+\.py)", text):
        assert (ROOT / script).is_file()
    for line in re.findall(r"^\$ larzeh ([^|>&;\n]*)", text, re.MULTILINE):
        name, *words = shlex.split(line, comments=True)
        command = cli.get_command(click.Context(cli), name)
        assert command, line
        flags = {"--help"} | {flag for each in command.params for flag in each.opts + each.secondary_opts}
        assert {word.partition("=")[0] for word in words if re.match(r"--?[a-z]", word)} <= flags, line
        # A page's own config folder is tested with that page.
        if name in ("train", "crossvalidate") and "--config-dir" not in words:
            Call(
                [word for word in words if "=" in word and "$" not in word],
                multirun="--multirun" in words,
            )


@pages()
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.slow
@pytest.mark.parametrize("name", API)
def test_a_public_name_is_described_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, _, last = name.rpartition(".")
    thing = getattr(importlib.import_module(module), last)
    assert thing.__doc__
    names = vars(sys.modules[thing.__module__]) | {"larzeh": larzeh, "obspy": obspy, "np": np}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_api_page_has_all_that_the_package_exports():
    assert {f"larzeh.{name}" for name in larzeh.__all__} <= set(API)
