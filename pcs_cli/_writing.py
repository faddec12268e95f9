"""Write files whole or not at all, and lose no content to a name that cannot be had."""

import os
import secrets
import shutil
import signal
import stat
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the end."""
    pending: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, lambda *_: pending.append(1)) if main else None
    try:
        yield
    finally:
        if main:
            signal.signal(signal.SIGINT, handler)
        if pending:
            signal.raise_signal(signal.SIGINT)


def _new_file(folder: Path, like: Path, content: bytes) -> Path:
    """With the ending of another, and its mode if it exists."""
    path = folder / f"pcs-ref-{secrets.token_hex(4)}{like.suffix}"
    stream = path.open("xb")
    try:
        with stream:
            with suppress(OSError):
                shutil.copymode(like, path)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError:
        path.unlink()
        raise
    return path


def write(path: str | Path, content: bytes | str, *, rescue: bool = True) -> None:
    """rescue: if the file cannot take its name, keep its content under another."""
    target, kept = Path(path).resolve(), None
    data = content.encode() if isinstance(content, str) else content
    with _uninterrupted():
        try:
            kept = _new_file(target.parent, target, data)
            os.replace(kept, target)
        except OSError as error:
            failure = f"{path} cannot be written: {error.strerror or error}"
            with suppress(OSError):
                if rescue:
                    kept = kept or _new_file(Path(tempfile.gettempdir()), target, data)
                    failure += f"; its content is kept in {kept}"
                elif kept:
                    kept.unlink()
            raise OSError(failure) from error


def _same_file(name: str | Path, target: Path) -> bool:
    """Also under another name: by a link, or in other letter case on Windows and macOS."""
    with suppress(OSError):
        return os.path.samefile(name, target)
    return Path(name).resolve() == target


def check_path(
    option: str, path: str | Path, suffixes: Sequence[str], inputs: Iterable[Any] = ()
) -> None:
    """Refuse now what would fail, or destroy an input, after a long run."""
    target = Path(path).resolve()
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path} has no known format; end it in {' or '.join(suffixes)}")
    if target.exists() and not target.is_file():
        raise ValueError(f"{option} {path} is a folder or a device; pass the name of a file")
    if any(name and _same_file(name, target) for name in inputs):
        raise ValueError(f"{option} {path} would overwrite an input; choose another name")
    if target.exists() and not target.stat().st_mode & stat.S_IWUSR:
        raise ValueError(f"{option} {path} is read-only; make it writable, or choose another name")
    if not target.parent.is_dir():
        raise ValueError(f"{option} {path}: its folder does not exist; create it first")
    try:
        with _uninterrupted():
            _new_file(target.parent, target, b"").unlink()
    except OSError as error:
        raise ValueError(f"{option} {path} cannot be written: {error.strerror}") from error
