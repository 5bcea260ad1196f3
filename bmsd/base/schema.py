"""Turn the data of a TOML file into validated settings, or into a message that names cause, key and line."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from bmsd.base.errors import InputError
from bmsd.base.text import read_text
from bmsd.base.toml import Key, dotted, key_lines, plain, read_toml

__all__ = ["Section", "nearest", "parse_assignments", "read_toml", "validate"]

_MAX_PROBLEMS = 10
_MAX_LISTED_KEYS = 12
_SECRET = re.compile("token|password|secret|url|key$")
_WORDING = {
    "model_type": "should be a table",
    "dict_type": "should be a table",
    "list_type": "should be a list",
    "tuple_type": "should be a list",
    "string_type": "should be text in quotes",
    "path_type": "should be a path in quotes",
    "int_parsing": "should be a whole number",
    "int_type": "should be a whole number",
    "int_from_float": "should be a whole number",
    "float_parsing": "should be a number",
    "float_type": "should be a number",
    "bool_parsing": "should be true or false",
    "bool_type": "should be true or false",
}


class Section(BaseModel):
    """A table of a config or model file: immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=BaseModel)
_Problems = list[tuple[Key, str]]


def validate(schema: type[S], data: dict[str, Any], source: object, origins: Mapping[Key, str] | None = None) -> S:
    """Build `schema` from `data`, or say which key of `source` is wrong; with its line, where `source` is a Path.

    Keys and the words of a fixed choice may be in any letter case. `origins` names where single values came
    from if not from `source`, as in `{("http", "port"): "BMSD_HTTP__PORT"}`.
    """
    problems: _Problems = []
    data = _respelt(schema, data, (), problems)
    try:
        settings = schema.model_validate(data)
    except ValidationError as error:
        problems += _explained(schema, data, error.errors())
    if problems:
        # Not chained: pydantic's own message repeats the input, which may hold a secret.
        raise InputError(_message(problems, source, origins or {})) from None
    return settings


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` most likely is a slip for."""
    known = {plain(choice): choice for choice in choices}
    close = difflib.get_close_matches(plain(word), known, n=1, cutoff=0.7)
    close = close or [each for each in known if len(word) > 2 and plain(word) in each]
    close = close or difflib.get_close_matches(plain(word), known, n=1)
    return known[close[0]] if close else None


def parse_assignments(assignments: Iterable[str], flag: str) -> dict[str, Any]:
    """Nested data from a flag's `table.key=value` arguments. A value is TOML, or else bare text."""
    data: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise InputError(f"{flag} {assignment}: write it as KEY=VALUE.")
        *tables, name = key.split(".")
        table = data
        for each in tables:
            table = table.setdefault(each, {})
            if not isinstance(table, dict):
                raise InputError(f"{flag} {assignment}: {each} was already given a value. Keep one of the two.")
        try:
            table[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            table[name] = text
    return data


def _alternatives(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _alternatives(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for each in get_args(annotation):
            yield from _alternatives(each)
    else:
        yield annotation


def _fields(annotation: Any) -> dict[str, Any]:
    """The keys that a table of this type may hold, with their types."""
    fields: dict[str, Any] = {}
    for each in _alternatives(annotation):
        if get_origin(each) is None and isinstance(each, type) and issubclass(each, BaseModel):
            for name, field in each.model_fields.items():
                key, kind = field.alias or name, field.annotation
                fields[key] = Union[fields[key], kind] if key in fields else kind  # noqa: UP007
    return fields


def _inner(annotation: Any, part: str | int) -> Any:
    """The type of one key or item of a value of this type."""
    if part in (fields := _fields(annotation)):
        return fields[str(part)]
    for each in _alternatives(annotation):
        arguments = get_args(each)
        if isinstance(part, str) and get_origin(each) in (dict, Mapping):
            return arguments[1]
        if isinstance(part, int) and get_origin(each) in (list, tuple, set, frozenset):
            return arguments[0] if arguments[-1] is ... else arguments[min(part, len(arguments) - 1)]
    return Any


def _choices(annotation: Any) -> list[str]:
    literals = (each for each in _alternatives(annotation) if get_origin(each) is Literal)
    return [choice for each in literals for choice in get_args(each) if isinstance(choice, str)]


def _respelt(annotation: Any, value: Any, key: Key, problems: _Problems) -> Any:
    """`value` with its keys and choices spelt as the schema spells them."""
    if annotation is Any:
        return value
    if isinstance(value, dict):
        maps = (each for each in _alternatives(annotation) if get_origin(each) in (dict, Mapping))
        keys = [choice for each in maps for choice in _choices(get_args(each)[0])]
        spelling = {plain(name): name for name in (*keys, *_fields(annotation))}
        table = {}
        for given, each in value.items():
            name = spelling.get(plain(given)) or given
            if name in table:
                problems.append(((*key, name), "is given twice, in different spellings. Keep one."))
            table[name] = _respelt(_inner(annotation, name), each, (*key, name), problems)
        return table
    if isinstance(value, list):
        if all(type(each) in (int, float) for each in value):
            return value
        return [_respelt(_inner(annotation, n), each, (*key, n), problems) for n, each in enumerate(value)]
    if isinstance(value, str):
        return next((choice for choice in _choices(annotation) if plain(choice) == plain(value)), value)
    kinds = list(_alternatives(annotation))
    if isinstance(value, bool) and bool not in kinds and (int in kinds or float in kinds):
        problems.append((key, f"should be a number, not {str(value).lower()}."))  # pydantic would take it for 1 or 0
    return value


def _key_of(error: ErrorDetails, data: Any) -> Key:
    """pydantic's location, without the labels that it adds for the members of a union."""
    key: list[str | int] = []
    for part in error["loc"]:
        in_table = isinstance(data, dict) and part in data
        if in_table or (isinstance(data, list) and isinstance(part, int) and part < len(data)):
            key.append(part)
            data = data[part]
    return (*key, error["loc"][-1]) if error["type"] == "missing" else tuple(key)


def _explained(schema: type[BaseModel], data: dict[str, Any], errors: list[ErrorDetails]) -> _Problems:
    by_key: dict[Key, list[ErrorDetails]] = {}
    for error in errors:
        by_key.setdefault(_key_of(error, data), []).append(error)
    problems: _Problems = []
    meant = set()
    for key, group in by_key.items():
        if any(len(other) > len(key) and other[: len(key)] == key for other in by_key):
            continue  # One member of a union fitted, but for something inside it.
        if group[0]["type"] == "extra_forbidden":
            guess, advice = _suggestion(schema, key)
            meant.add((*key[:-1], guess))
            problems.append((key, f"unknown key. {advice}"))
        else:
            problems.append((key, _cause(key, group)))
    return [(key, text) for key, text in problems if not (key in meant and by_key[key][0]["type"] == "missing")]


def _suggestion(schema: type[BaseModel], key: Key) -> tuple[str | None, str]:
    table: Any = schema
    for part in key[:-1]:
        table = _inner(table, part)
    name, known = str(key[-1]), list(_fields(table))
    if homes := [home for home in _homes(schema, plain(name), ()) if home != key[:-1]]:
        places = " or ".join(f"under [{dotted(home)}]" if home else "above the first table" for home in homes)
        return None, f"It belongs {places}."
    if guess := nearest(name, known):
        return guess, f"Did you mean {guess}?"
    return None, f"The keys here are {', '.join(known)}." if 0 < len(known) <= _MAX_LISTED_KEYS else "Remove it."


def _homes(annotation: Any, name: str, table: Key) -> Iterator[Key]:
    """The tables that do have a key of this name."""
    for each, kind in _fields(annotation).items():
        if each == name:
            yield table
        if each not in table:
            yield from _homes(kind, name, (*table, each))


def _cause(key: Key, errors: list[ErrorDetails]) -> str:
    if errors[0]["type"] == "missing":
        return "is missing. Add it."
    if own := [error for error in errors if error["type"] in ("value_error", "assertion_error")]:
        text = own[0]["msg"].removeprefix("Value error, ").removeprefix("Assertion failed, ")
        return text if text.endswith((".", "?")) else f"{text}."
    wanted = [_WORDING.get(error["type"]) or re.sub(r"^\w+ should", "should", error["msg"]) for error in errors]
    text = " or ".join(each.removeprefix("should be ") if n else each for n, each in enumerate(dict.fromkeys(wanted)))
    given = errors[0]["input"]
    if isinstance(given, str | int | float) and not any(_SECRET.search(str(part)) for part in key):
        text += f", not {given!r:.60}"
    return f"{text}."


def _message(problems: _Problems, source: object, origins: Mapping[Key, str]) -> str:
    lines = key_lines(read_text(source)) if isinstance(source, Path) and source.is_file() else {}

    def place(key: Key) -> str:
        key = tuple(part if isinstance(part, int) else plain(part) for part in key)
        for length in range(len(key), 0, -1):
            if key[:length] in origins:
                return origins[key[:length]]
            if key[:length] in lines:
                return f"{source}, line {lines[key[:length]]}"
        return next((origin for inside, origin in origins.items() if key and inside[:-1] == key), str(source))

    shown = [": ".join(filter(None, (place(key), dotted(key), text))) for key, text in problems[:_MAX_PROBLEMS]]
    if len(problems) > _MAX_PROBLEMS:
        shown.append(f"and {len(problems) - _MAX_PROBLEMS} more")
    return "\n".join(shown)
