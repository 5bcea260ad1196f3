"""`bmsd init`: draft a config from a pack's DBC."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.base.errors import InputError


def command(
    dbc: Annotated[list[Path], typer.Option(help="The pack's DBC. Repeat it for a sensor's own.", metavar="FILE")],
    out: Annotated[Path, typer.Option(help="The config to write.", metavar="FILE")],
    cell: Annotated[str | None, typer.Option(help="A bundled cell, or a model file.", metavar="NAME_OR_FILE")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the config if it exists.")] = False,
) -> None:
    """Find the cell voltages, temperatures and current in a DBC, and write a commented config."""
    from bmsd.base.files import check_output, replacing
    from bmsd.bus.dbc import Database
    from bmsd.bus.discover import draft_config
    from bmsd.cell import load_cell

    check_output(out, *dbc, Path(cell) if cell else None)
    missing_ratings = load_cell(cell).ratings.missing() if cell else []
    if cell and Path(cell).is_file():
        cell = _from_config(Path(cell), out)
    database, paths = Database(), list(dict.fromkeys(dbc))
    for path in paths:
        database.load(path)
    for warning in database.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    name = re.sub(r"[^A-Za-z0-9_-]+", "-", out.stem if out.stem not in ("bmsd", "config") else "pack").strip("-")
    draft = draft_config(database.signals, [_from_config(path, out) for path in paths], name or "pack", cell)
    if missing_ratings:
        draft.lines += ["", "[ratings]"]
        draft.to_do.append(f"[ratings]: {', '.join(missing_ratings)}, from the cell's datasheet")
        draft.comment("TODO: `bmsd run` needs these for one cell, from its datasheet.")
        draft.lines += (f"# {rating} =" for rating in missing_ratings)
    if out.is_file() and not force and out.read_bytes() not in (b"", draft.text.encode()):
        raise InputError(f"{out} exists, and may hold your edits. Choose another name, or add --force to replace it.")
    with replacing(out) as path:
        path.write_bytes(draft.text.encode())
    for heading, lines in (("Chosen", draft.chosen), ("Passed over", draft.passed_over), ("To do", draft.to_do)):
        if lines:
            print(heading, *(f"  {line}" for line in lines), sep="\n")
    print(f"Wrote {out}. Next: bmsd check CAPTURE --config {out}")


def _from_config(path: Path, config: Path) -> str:
    """Relative where the file is near the config, so that the two can be moved together."""
    path = path.parent.resolve() / path.name
    relative = Path(os.path.relpath(path, config.parent.resolve()))
    return (path if relative.parts[:2] == ("..", "..") else relative).as_posix()
