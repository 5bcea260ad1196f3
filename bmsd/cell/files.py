"""Find, read and write model files."""

import difflib
import json
import textwrap
from pathlib import Path
from typing import Any

from bmsd.base.errors import InputError
from bmsd.base.schema import read_toml, validate
from bmsd.cell.model import CellModel
from bmsd.cell.schema import FORMAT, ModelFile

_BUNDLED = Path(__file__).with_name("bundled")
_HEADER = """\
# A bmsd cell model. Positive current is discharge, and SOC runs from 0 to 1.
# A table has a row for each of temperature_c, and a value for each of soc ([ocv] has a soc of its own).
"""


def bundled_cells() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.toml"))


def build_model(file: ModelFile, source: object) -> CellModel:
    model = CellModel(file, file.ratings)
    try:
        _ = model.tables
    except ValueError as error:
        raise InputError(f"{source}: {error}") from error
    return model


def load_cell(name_or_path: str | Path, relative_to: Path | None = None) -> CellModel:
    """A bundled cell by its name, or a model file, whose path may be relative to a folder."""
    names = bundled_cells()
    name = str(name_or_path).strip().lower()
    path = _BUNDLED / f"{name}.toml" if name in names else (relative_to or Path()) / Path(name_or_path).expanduser()
    if not path.is_file():
        hint = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(name, names, 1))
        raise InputError(
            f"the cell {str(name_or_path)!r} is neither a file ({path}) nor bundled ({', '.join(names)}).{hint} "
            "`bmsd fit` makes a model file from your logs."
        )
    data = read_toml(path)
    if isinstance(version := data.get("format"), int) and version > FORMAT:
        raise InputError(f"{path} has format {version}, but this bmsd reads only up to {FORMAT}. Upgrade bmsd.")
    file = validate(ModelFile, data, path)
    return build_model(file.model_copy(update={"name": file.name or path.stem}), path)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(each)}" for key, each in value.items() if each) + " }"
    if isinstance(value, tuple) and value and isinstance(value[0], tuple):
        return "[\n" + "".join(f"    {_value(row)},\n" for row in value) + "]"
    if isinstance(value, tuple):
        lines = textwrap.wrap(", ".join(map(_value, value)), 200, break_on_hyphens=False)
        return "[" + "\n     ".join(lines) + "]"
    return json.dumps(value, ensure_ascii=False)


def to_toml(file: ModelFile) -> str:
    """The text of a model file. Ratings that are not stated stand as comments, for the user to fill in."""
    data: dict[str, Any] = {"format": file.format, "chemistry": file.chemistry}
    data |= file.model_dump(exclude_defaults=True)
    data = {key: data.get(key, {}) for key in ModelFile.model_fields if key in data or key == "ratings"}
    top, sections = [_HEADER], []
    for key, value in data.items():
        if key == "branch" or isinstance(value, dict):
            for table in value if key == "branch" else [value]:
                sections += ["", f"[[{key}]]" if key == "branch" else f"[{key}]"]
                sections += [f"{name} = {_value(each)}" for name, each in table.items()]
        else:
            top.append(f"{key} = {_value(value)}")
        if key == "ratings" and (missing := file.ratings.missing()):
            sections.append("# `bmsd run` needs these from the datasheet, here or in the config:")
            sections += [f"# {name} =" for name in missing]
    return "\n".join(top + sections) + "\n"
