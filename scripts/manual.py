"""Run the manual's examples and the notebooks, and store what they print.

    python -m scripts.manual [PAGE or NOTEBOOK ...]

A block marked `text` right after an example is what that example prints. Of a shell example, that
is its last command's output. A line of three dots stands for lines that are left out, and a block
with such a line is only compared.
"""

import argparse
import base64
import contextlib
import importlib.util
import io
import math
import re
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ddjax import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(\n```text\n(?P<shown>.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)
# How the manual marks a command that needs the reader's files or machines, or takes long.
NOT_RUN = re.compile(r"# (needs|takes) ")
_STATUS = re.compile(r"# exits with (\d)")
_WORD = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?|[^\W\d]+|\.\.\.")
_ROUNDING = 0.02


def run_shell(example: str) -> str:
    """Run ddjax's commands in this process. Any other program only has to exist, if it is ours."""
    printed = io.StringIO()
    for line in example.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program in ("ddjax", "scripts/run"):
            flags = vars(cli._parser().parse_args(arguments))
            is_large = flags.get("scheduler") or (flags.get("networks") or 0) > 200
            if not (NOT_RUN.search(line) or is_large):
                with contextlib.redirect_stdout(printed := io.StringIO()):
                    status = cli.main(arguments)
                assert status == int((_STATUS.findall(line) or [0])[0]), line
        elif program.startswith("scripts/"):
            assert (ROOT / program).exists(), line
        elif program == "python" and arguments[0] == "-m":
            assert importlib.util.find_spec(arguments[1]), line
    return printed.getvalue()


def run_page(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each example with what it prints, in the order in which a reader would type them."""
    namespace: dict[str, Any] = {}
    for example in EXAMPLE.finditer(text):
        if example["language"] == "sh":
            yield example, run_shell(example["code"])
        else:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(example["code"], namespace)
            yield example, printed.getvalue()


def agrees(shown: str, printed: str) -> bool:
    """Whether the words are the same, and the numbers within rounding."""
    rest = _WORD.findall(printed)
    first, *others = (_WORD.findall(part) for part in re.split(r"(?m)^\.\.\.\n", shown))
    if not others:
        return len(first) == len(rest) and _begins(rest, first)
    if not _begins(rest, first):
        return False
    rest = rest[len(first) :]
    for part in others:
        at = next((k for k in range(len(rest) + 1) if _begins(rest[k:], part)), None)
        if at is None:
            return False
        rest = rest[at + len(part) :]
    return not (rest and others[-1])


def _begins(words: list[str], start: list[str]) -> bool:
    return len(words) >= len(start) and all(map(_is_alike, start, words))


def _is_alike(shown: str, printed: str) -> bool:
    """A fraction may be off by one in its last digit. A small count must be exact."""
    try:
        numbers = [float(word.replace(",", "")) for word in (shown, printed)]
    except ValueError:
        return shown == printed
    digits = re.fullmatch(r"-?\d+\.(\d+)", shown)
    last = 1.01 * 10.0 ** -len(digits[1]) if digits else 0.0
    return shown == printed or math.isclose(*numbers, rel_tol=_ROUNDING, abs_tol=last)


def refresh_page(page: Path) -> None:
    """The pictures that the examples draw replace those of the same name."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = list(run_page(text))
        for picture in Path().glob("*.png"):
            if f"images/{picture.name}" in text:
                (ROOT / "docs/images" / picture.name).write_bytes(_small(picture.read_bytes()))
    for example, printed in reversed(results):
        if (shown := example["shown"]) is None or agrees(shown, printed):
            continue
        if re.search(r"(?m)^\.\.\.$", shown):
            print(f"{page.name}: mend the excerpt of this output by hand:\n{printed}")
        else:
            text = text[: example.start("shown")] + printed + text[example.end("shown") :]
    page.write_text(text, "utf-8")


def refresh_notebook(path: Path) -> None:
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, resources=resources, record_timing=False).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                small = _small(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(small).decode()
    nbformat.write(notebook, path)


def _small(picture: bytes) -> bytes:
    from PIL import Image

    packed = io.BytesIO()
    Image.open(io.BytesIO(picture)).convert("RGB").quantize(128).save(packed, "png", optimize=True)
    return packed.getvalue()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=[*PAGES, *NOTEBOOKS])
    for file in parser.parse_args().files:
        (refresh_page if file.suffix == ".md" else refresh_notebook)(file.resolve())
