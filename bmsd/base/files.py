"""Write a result so that a failure on the way leaves the old file as it was."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bmsd.base.errors import InputError


def check_output(path: Path | None, *inputs: Path | None) -> None:
    """Refuse, before the work begins, a path that cannot be written or that is one of `inputs`."""
    if path is None:
        return
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder. Name a file in it.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}. Create it, or choose another.")
    if any(each is not None and each.resolve() == path.resolve() for each in inputs):
        raise InputError(f"{path} is already used by this command, and would be overwritten. Choose another name.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied. Choose another place.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to. It takes the place of `path` once the block has ended well."""
    check_output(path)
    if path.is_symlink() or (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
        yield path  # such as /dev/stdout or a pipe
        return
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
            raise
        raise InputError(f"cannot write {path}: {error.strerror}. Make room, or choose another place.") from error
    finally:
        draft.unlink(missing_ok=True)
