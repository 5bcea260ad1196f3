"""Read TOML files into validated settings."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from bmsd.base.errors import InputError
from bmsd.base.text import read_text


class Section(BaseModel):
    """A table of a config or model file: immutable, with no unknown keys and no NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from error


def validate(schema: type[S], data: dict[str, Any], source: object) -> S:
    """Build `schema` from `data`, or say which key of `source` is wrong."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors())
        raise InputError(f"{source}: {'; '.join(problems)}") from error
