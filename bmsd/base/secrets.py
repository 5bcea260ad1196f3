"""A secret that is given either as a setting or in a file. No message here repeats it."""

from pathlib import Path

from pydantic import SecretStr

from bmsd.base.errors import InputError
from bmsd.base.text import read_text


def read_secret(value: SecretStr | None, file: Path | None, key: str) -> str | None:
    """The setting `key`, or the content of the file that `key`_file names."""
    if file is None:
        return None if value is None else value.get_secret_value()
    try:
        secret = read_text(file).strip("\r\n")
    except (InputError, OSError) as error:
        raise InputError(f"{key}_file: {error}") from None
    if not secret:
        raise InputError(f"{key}_file: {file} is empty; write the secret into it, or leave the key out")
    return secret
