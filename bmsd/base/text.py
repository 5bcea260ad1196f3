"""Decode text files as people save them."""

from pathlib import Path

from bmsd.base.errors import InputError


def read_text(path: Path) -> str:
    """The whole of a small text file, with its line ends as `\\n`."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
