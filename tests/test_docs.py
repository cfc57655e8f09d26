"""The manual's examples run, its links lead somewhere, and it names the whole public API."""

import importlib.util
import re
import shlex
from pathlib import Path

import pytest

import ddjax
from ddjax import cli
from ddjax.options import OPTIONS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# How the manual marks a command that needs the reader's files or machines, or takes long.
NOT_RUN = re.compile(r"# (needs|takes) ")


def examples(page):
    return EXAMPLE.findall(page.read_text("utf-8"))


def is_large_study(parsed):
    flags = vars(parsed)
    return flags.get("scheduler") or (flags.get("networks") or 0) >= 100


def run_shell(example):
    """Run ddjax's commands in this process. Any other program only has to exist, if it is ours."""
    for line in example.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program in ("ddjax", "scripts/run"):
            parsed = cli._parser().parse_args(arguments)
            if not (NOT_RUN.search(line) or is_large_study(parsed)):
                assert cli.main(arguments) == 0, line
        elif program.startswith("scripts/"):
            assert (ROOT / program).exists(), line
        elif program == "python" and arguments[0] == "-m":
            assert importlib.util.find_spec(arguments[1]), line


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """In the order of the page, as a reader would type them in an empty folder."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, example in examples(page):
        assert not re.search(r"(from|import) ddjax\.", example), "it imports an internal module"
        if language == "sh":
            run_shell(example)
        else:
            exec(compile(example, page.name, "exec"), namespace)


def test_a_wrong_command_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError, match=r"absent\.csv"):
        run_shell("ddjax design absent.csv \\\n --noise 1")
    run_shell("ddjax design absent.csv --noise 1  # needs your log")
    with pytest.raises(SystemExit):
        run_shell("ddjax design absent.csv --nois 1  # needs your log")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", EXAMPLE.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme] == []


def test_the_api_page_lists_every_public_name_and_option():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {*ddjax.__all__, *OPTIONS} - listed == set()
    assert all(getattr(ddjax, name) is not None for name in ddjax.__all__)
