"""Reading a user's file within limits, and writing one without ever leaving half of it."""

import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from ddjax.errors import InputError
from ddjax.io import limits
from ddjax.io.tables.table import FORMULA_STARTS

PathLike: TypeAlias = str | os.PathLike[str]


def read_bytes(path: PathLike) -> bytes:
    with opened(path) as file:
        return file.read()


@contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """The file, to be read more than once. A pipe, whose size shows only then, is read at once."""
    try:
        size = Path(path).stat().st_size
        limits.require(str(path), size, limits.BYTES)
        with Path(path).open("rb") as file:
            if size and file.seekable():
                yield file
                return
            content = file.read(limits.BYTES.most + 1)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    limits.require(str(path), len(content), limits.BYTES)
    if not content:
        raise InputError(f"{path} is empty")
    yield io.BytesIO(content)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only once all of it is on the disk."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device, such as /dev/stdout, cannot be replaced.
            with Path(path).open("wb") as file:
                yield file
        else:
            with _replacing(Path(path).resolve()) as replacement:
                yield replacement
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".ddjax-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def require_format(source: str, version: object, newest: int) -> None:
    """Every stored format carries a version, and a release reads all versions up to its own."""
    if type(version) is not int or version < 1:
        raise InputError(f"{source}: `format` must be a version number such as {newest}")
    if version > newest:
        raise InputError(
            f"{source} has format {version}, but this ddjax reads up to format {newest}; upgrade it"
        )


def require_suffix(path: PathLike, suffixes: tuple[str, ...]) -> str:
    """The file's extension, which chooses the format to write."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")
    return suffix


def as_cell(name: str) -> str:
    """A spreadsheet would run a cell such as =A1 as a formula. The readers drop the apostrophe."""
    return "'" + name if name.lstrip().startswith(FORMULA_STARTS) else name


def write_csv(file: BinaryIO, rows: Iterable[Sequence[Any]], names: Sequence[str] = ()) -> None:
    # Excel takes UTF-8 for a legacy code page unless it is marked.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    # Quoted, a name cannot be split into a formula where cells end at semicolons or tabs.
    plain = not any(mark in name for name in names for mark in ";\t")
    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_NONNUMERIC
        csv.writer(text, lineterminator="\n", quoting=quoting).writerows(rows)
    finally:
        text.detach()
