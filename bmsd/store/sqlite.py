"""A store in one file."""

import fcntl
import hashlib
import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from sqlalchemy import Connection, Engine, NullPool, create_engine, event

from bmsd.store.backend import Backend
from bmsd.store.errors import UnavailableError, cause

_BUSY_TIMEOUT_S = 2.0  # far longer than another pack's save, and short enough to report a lock soon
_PRAGMAS = (
    "journal_mode = WAL",  # readers never block a save, and a save writes each page once
    "synchronous = FULL",  # a save that has returned survives a power cut
    "secure_delete = OFF",  # Debian turns it on, which writes every replaced checkpoint over with zeros
    "journal_size_limit = 8388608",
)
_CORRUPT_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
# Damage to the schema or to text comes with no code of its own.
_CORRUPT_WORDS = ("no such table", "no such column", "has no column", "Could not decode", "unsupported file format")
_COMPANIONS = ("-wal", "-shm", "-journal")


def _identity(file: Path | int) -> tuple[int, int] | None:
    try:
        status = os.fstat(file) if isinstance(file, int) else file.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


class Sqlite(Backend):
    readable_when_down = True

    def __init__(self, pack: str, file: Path | None) -> None:
        super().__init__(pack)
        self._scratch = None
        if file is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="bmsd-")
            file = Path(self._scratch.name, "state.db")
        self._given = file.absolute()
        self.place = str(self._given)
        self._lock: int | None = None
        self._opened: tuple[int, int] | None = None
        self.engine = create_engine("sqlite://", creator=self._open_to_write, poolclass=NullPool)
        self._reading = create_engine("sqlite://", creator=self._open_to_read, poolclass=NullPool)
        _begin_explicitly(self.engine)
        _begin_explicitly(self._reading)

    @property
    def _file(self) -> Path:
        """Links are followed, so that two names of one file share a lock; each time, since a link may be changed."""
        return Path(os.path.realpath(self._given))

    @property
    def _lock_file(self) -> Path:
        return self._beside(f".{hashlib.sha256(self.pack.encode()).hexdigest()[:12]}.lock")

    def _beside(self, suffix: str) -> Path:
        return self._file.with_name(self._file.name + suffix)

    def _open_to_write(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._file, timeout=_BUSY_TIMEOUT_S, isolation_level=None)
        self._opened = _identity(self._file)
        try:
            for pragma in _PRAGMAS:
                connection.execute(f"PRAGMA {pragma}")
        except BaseException:
            connection.close()
            raise
        return connection

    def _open_to_read(self) -> sqlite3.Connection:
        # With no log beside it the file is complete, and can be read where SQLite may not create its index.
        options = "mode=ro" if self._beside("-wal").exists() else "mode=ro&immutable=1"
        uri = f"{self._file.as_uri()}?{options}"
        return sqlite3.connect(uri, uri=True, timeout=_BUSY_TIMEOUT_S, isolation_level=None)

    def connect(self) -> Connection:
        self._file.parent.mkdir(parents=True, exist_ok=True)
        self._claim()
        # SQLite would open it anyway, and leave read-only files beside it that outlast the cure.
        if self._file.exists() and not os.access(self._file, os.W_OK):
            raise UnavailableError("the file is read-only")
        return self.engine.connect()

    def _claim(self) -> None:
        """The kernel drops this lock with the process, however that ends."""
        if self._lock is not None and _identity(self._lock) == _identity(self._lock_file):
            return
        self._release()
        self._lock = os.open(self._lock_file, os.O_RDONLY | os.O_CREAT, 0o644)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._release()
            if isinstance(error, BlockingIOError):
                raise self.taken() from None
            raise

    def _release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def lock_schema(self, connection: Connection) -> None:
        # Nothing has run in this transaction yet, so it can be swapped for one that takes the write lock at once.
        connection.exec_driver_sql("ROLLBACK")
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def check(self, connection: Connection) -> None:
        # SQLite goes on writing to a deleted file without a word.
        if _identity(self._file) != self._opened:
            raise UnavailableError("the file was moved or deleted")

    @contextmanager
    def reader(self) -> Iterator[Connection]:
        with self._reading.connect() as connection:
            yield connection

    def is_corruption(self, error: BaseException) -> bool:
        original = getattr(error, "orig", error)
        code = getattr(original, "sqlite_errorcode", 0) & 0xFF
        garbled = isinstance(original, UnicodeDecodeError)
        return code in _CORRUPT_CODES or garbled or any(words in cause(error) for words in _CORRUPT_WORDS)

    def set_aside(self) -> str | None:
        if _identity(self._file) != self._opened:
            return None
        stamp = time.strftime(".corrupt-%Y%m%dT%H%M%SZ", time.gmtime())
        suffix = next(each for n in count() if not self._beside(each := stamp + (f"-{n}" if n else "")).exists())
        # The log goes first: left behind by a crash here, it would be replayed into the new file.
        for companion in (*_COMPANIONS, ""):
            if self._beside(companion).exists():
                self._beside(companion).rename(self._beside(suffix + companion))
        return str(self._beside(suffix))

    def close(self) -> None:
        super().close()
        self._release()
        if self._scratch is not None:
            self._scratch.cleanup()


def _begin_explicitly(engine: Engine) -> None:
    """Python's driver leaves DDL outside transactions, so a kill during a migration would leave half of it."""
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
