"""The `[store]` and `[history]` tables."""

import os
import re
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from bmsd.base.schema import Section

_SQLITE = re.compile(r"sqlite(?:\+pysqlite)?://(?:/(.*))?")
_POSTGRESQL = re.compile(r"postgres(?:ql)?(?:\+psycopg)?://.*")
_DEFAULT_FILE = "state.db"


class StoreSettings(Section):
    """The `[store]` table."""

    url: SecretStr | None = Field(
        default=None,
        description="`sqlite:///FILE` or `postgresql://USER@HOST/DATABASE`. "
        f"Left out: `{_DEFAULT_FILE}` in `$STATE_DIRECTORY` if that is set, else beside the config.",
    )
    password: SecretStr | None = Field(default=None, description="PostgreSQL's password, if it is not in the URL.")
    password_file: Path | None = Field(default=None, description="A file that holds that password.")
    checkpoint_s: float = Field(
        default=30, gt=0, le=86_400, description="Time between saves: what a power cut can lose."
    )

    @field_validator("url")
    @classmethod
    def _is_supported(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        text = url.get_secret_value().strip()
        if _SQLITE.fullmatch(text):
            if "?" in text:
                raise ValueError("an SQLite URL takes no options. Remove the ? and what follows it")
        elif not _POSTGRESQL.fullmatch(text):
            raise ValueError(
                "should be sqlite:///relative.db, sqlite:////absolute.db or postgresql://USER@HOST/DATABASE"
            )
        elif text.count("@") > 1:
            # The driver would take the rest of the password for the host, and name that in its errors.
            raise ValueError("holds more than one @. Write those in the password as %40, or use store.password_file")
        else:
            try:
                urlsplit(text)
            except ValueError:  # its message may quote the password
                raise ValueError("is not a URL. Percent-encode the password, or use store.password_file") from None
        return SecretStr(text)

    @model_validator(mode="after")
    def _has_one_password(self) -> Self:
        if self.password is not None and self.password_file is not None:
            raise ValueError("password and password_file are both set; keep one")
        return self

    @property
    def sqlite_file(self) -> Path | None:
        """The database file; None for PostgreSQL, and for an SQLite store that is not kept."""
        if self.url is None:
            return Path(os.environ.get("STATE_DIRECTORY", "").split(os.pathsep)[0], _DEFAULT_FILE)
        match = _SQLITE.fullmatch(self.url.get_secret_value())
        return Path(match[1]).expanduser() if match and match[1] not in (None, "", ":memory:") else None

    @property
    def is_postgresql(self) -> bool:
        return self.url is not None and _POSTGRESQL.fullmatch(self.url.get_secret_value()) is not None

    def relative_to(self, folder: Path) -> Self:
        """These settings, with a relative SQLite file taken to be in `folder`."""
        file = self.sqlite_file
        return self if file is None else self.model_copy(update={"url": SecretStr(f"sqlite:///{folder / file}")})


class HistorySettings(Section):
    """The `[history]` table.

    Retention counts recorded time, not the calendar: a parked car keeps its last drives, and a wrong clock deletes
    nothing.
    """

    enabled: bool = Field(default=True, description="Record the pack, the cells, their health and the events.")
    pack_interval_s: float = Field(
        default=10, ge=0.1, le=86_400, description="Time that one row of pack history covers."
    )
    cell_interval_s: float = Field(default=60, ge=0.1, le=86_400, description="Time between rows of cell history.")
    health_interval_s: float = Field(default=86_400, ge=1, description="Time between points of the health trend.")
    retention_days: float = Field(
        default=30, gt=0, le=36_500, description="Running time of pack and cell history to keep."
    )
    max_health_points: int = Field(
        default=4000,
        ge=10,
        le=1_000_000,
        description="Past this, the health trend is thinned. It keeps its whole span.",
    )
    max_events: int = Field(
        default=20_000, ge=10, le=10_000_000, description="Entries of the fault and key-cycle log to keep."
    )
    flush_s: float = Field(
        default=300,
        gt=0,
        le=86_400,
        description="Time between writes of pack and cell history. Shorter wears an SD card more.",
    )
