"""What all pictures share. None of them touches pyplot's global state or needs a screen."""

import warnings
from typing import TYPE_CHECKING

from ddjax.io.files import PathLike, atomic_write, require_suffix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_LONGEST_LABEL = 30


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a .png, .svg or .pdf atomically."""
    suffix = require_suffix(path, PICTURE_SUFFIXES)
    with atomic_write(path) as file, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", message="Glyph .* missing")
        figure.savefig(file, format=suffix[1:], dpi=150)
    messages = {
        f"no installed font has all the characters in {path}"
        if "missing from font" in str(warning.message)
        else str(warning.message)
        for warning in caught
    }
    for message in messages:
        warnings.warn(message, stacklevel=2)


def label(name: str) -> str:
    """A user's name as plain text: between two dollar signs matplotlib would see a formula."""
    name = "".join(c if c.isprintable() else " " for c in name)
    name = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
    return name.replace("$", r"\$")


def fonts_for(text: str) -> list[str]:
    """matplotlib's own font, and then installed ones for the scripts that it lacks."""
    from matplotlib import font_manager

    def covered(path: str) -> set[str]:
        charmap = font_manager.get_font(path).get_charmap()
        return {c for c in lacking if ord(c) in charmap}

    families, lacking = ["DejaVu Sans"], {c for c in text if not c.isascii()}
    lacking -= covered(font_manager.findfont(families[0]))
    for font in font_manager.fontManager.ttflist:
        if not lacking:
            break
        if (
            font.style == "normal"
            and "Last Resort" not in font.name
            and (letters := covered(font.fname))
        ):
            families.append(font.name)
            lacking -= letters
    return families
