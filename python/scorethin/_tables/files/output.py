"""Writing results without losing anything that was there."""

import os
import re
import secrets
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from scorethin._base.errors import InputError

_STANDARD_STREAMS = {"-": 1, "/dev/stdout": 1, "/dev/stderr": 2}


def spreadsheet_safe(text: str) -> str:
    """Keep a spreadsheet from running a label as a formula. Not for numbers: -1.5 would become text."""
    is_formula = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if is_formula else text


def check_writable(path: str | Path, *, inputs: Sequence[str | Path]) -> None:
    """Raise now what `write_atomically` would raise later, and leave nothing behind."""
    try:
        existing = _status(path, _descriptor(path))
        if existing is not None and stat.S_ISREG(existing.st_mode):
            for source in inputs:
                other = _status(source, 0 if str(source) == "-" else None)
                if other is not None and os.path.samestat(existing, other):
                    raise InputError(f"Cannot write {path}: it is the input ({source}). Choose another name.")
        if _descriptor(path) is not None:
            if existing is None:
                raise InputError(f"Cannot write {path}: it is not open.")
            return
        if os.path.isdir(path) or not os.path.basename(path):
            raise InputError(f"Cannot write {str(path)!r}: it names a folder. Give a file name.")
        if existing is not None and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
        if existing is None or stat.S_ISREG(existing.st_mode):
            with suppress(FileNotFoundError):
                os.stat(path)  # reports a name that is too long, or a loop of links
            probe = _temporary_beside(Path(os.path.realpath(path)))
            probe.touch(exist_ok=False)
            probe.unlink()
    except OSError as error:
        raise _cannot_write(path, error) from None


def write_atomically(path: str | Path, content: str | bytes, *, inputs: Sequence[str | Path]) -> None:
    """Write a file whole or not at all, text as UTF-8. Devices, pipes and "-" are written directly."""
    check_writable(path, inputs=inputs)
    data = content.encode() if isinstance(content, str) else content
    descriptor = _descriptor(path)
    existing = _status(path, descriptor)
    try:
        if descriptor is not None:
            # Opening it again by name would empty a file that the shell appends to.
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        elif existing is not None and not stat.S_ISREG(existing.st_mode):
            Path(path).write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data, existing)
    except BrokenPipeError:
        raise  # the reader has left, which is no mistake of the user's
    except OSError as error:
        raise _cannot_write(path, error) from None


def _replace(target: Path, data: bytes, existing: os.stat_result | None) -> None:
    temporary = _temporary_beside(target)
    try:
        with open(temporary, "xb") as file:
            if existing is not None:
                temporary.chmod(existing.st_mode & 0o777)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".scorethin-{secrets.token_hex(8)}.tmp")


def _descriptor(path: str | Path) -> int | None:
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,9})", str(path))
    return int(match[1]) if match else _STANDARD_STREAMS.get(str(path))


def _status(path: str | Path, descriptor: int | None) -> os.stat_result | None:
    try:
        return os.stat(path if descriptor is None else descriptor)
    except OSError:
        return None


def _cannot_write(path: str | Path, error: OSError) -> InputError:
    reason = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
    return InputError(f"Cannot write {path}: {reason}.")
