"""The manual's examples print what it shows, its links lead somewhere, and it names all the API."""

import re

import pytest

import ddjax
from ddjax.options import OPTIONS
from scripts.manual import EXAMPLE, PAGES, ROOT, agrees, run_page, run_shell


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in run_page(page.read_text("utf-8")):
        assert not re.search(r"(from|import) ddjax\.", example["code"]), "it imports an internal"
        assert example["shown"] is None or agrees(example["shown"], printed), printed


@pytest.mark.parametrize(
    ("shown", "verdict"),
    [
        ("unit1  certified  0.123\n3 of 6 units, 1,000 rows\n", True),
        ("unit1 certified 0.124\n3 of 6 units, 1,001 rows\n", True),
        ("unit1 certified\n...\nrows\n", True),
        ("...\n3 of 6\n...\n", True),
        ("unit1 certified 0.133\n3 of 6 units, 1,000 rows\n", False),
        ("unit1 certified -0.123\n3 of 6 units, 1,000 rows\n", False),
        ("unit1 refuted 0.123\n3 of 6 units, 1,000 rows\n", False),
        ("unit1 certified 0.123\n", False),
        ("...\n4 of 6\n...\n", False),
        ("...\n3 of 6\n", False),
    ],
)
def test_only_rounding_may_differ(shown, verdict):
    assert agrees(shown, "unit1  certified  0.123\n3 of 6 units, 1,000 rows\n") is verdict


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
