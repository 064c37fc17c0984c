"""Write files and Zarr stores atomically, and never over an input, so that a failure loses nothing."""

import contextlib
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import locket

from xkrig.aliases import PathLike
from xkrig.data.inputs.sources import Source, is_source
from xkrig.errors import KrigError

_LOCK = ".xkrig-lock"  # The lock file in a scratch folder.
_BACKUP = ".xkrig-earlier"  # The name, in a scratch folder, of a store that is being replaced.


def resolve_output(path: PathLike, inputs: Iterable[Source] = ()) -> Path:
    """Resolve the path of an output file or Zarr store. Refuses any of the `inputs`, and unwritable paths."""
    final = Path(path).expanduser().resolve()
    sources = set(inputs)
    if is_source(final, {source for source in sources if isinstance(source, str)}):
        raise KrigError(f"{path} is an input, and is never overwritten. Choose another name.")
    if is_source(final, sources):
        raise KrigError(
            f"{path} is an input, for all that can be told: it has the variables of a series of files that was loaded. "
            "Choose another name, or delete it first."
        )
    if str(path).lower().rstrip("/").endswith(".zarr"):
        if final.exists() and not (final.is_dir() and (is_store(final) or not any(final.iterdir()))):
            raise KrigError(f"{path} exists, and is no Zarr store. Choose another name.")
    elif final.exists() and not final.is_file():
        raise KrigError(f"{path} is not a regular file. Give the name of a file.")
    if not final.parent.is_dir() or not os.access(final if final.exists() else final.parent, os.W_OK):
        raise KrigError(f"{path} cannot be written: its folder is missing, or it is read-only. Choose another place.")
    return final


def is_store(path: Path) -> bool:
    """Whether a folder is a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def put_in_place(finished: Path, final: Path) -> None:
    """Move a `finished` file or store to `final`, replacing whatever is there."""
    if finished.is_file():
        with open(finished, "rb+") as file:
            os.fsync(file.fileno())
    if final.exists():
        shutil.copymode(final, finished)
    if not final.is_dir():
        os.replace(finished, final)
        return
    # One folder cannot replace another in a step, so the old one is moved aside until the new one is in place.
    with _scratch_folder(final) as folder:
        os.replace(final, backup := folder / _BACKUP)
        try:
            os.replace(finished, final)
        finally:
            if not final.exists():
                os.replace(backup, final)


def _scratch_prefix(final: Path) -> str:
    """The start of the names of the scratch folders for one output path."""
    return f".xkrig-{zlib.crc32(os.fsencode(final.name)):08x}-"


@contextlib.contextmanager
def _scratch_folder(final: Path) -> Iterator[Path]:
    """Yield a temporary folder next to `final`. A lock, which ends with the process, shows that it is in use."""
    folder = Path(tempfile.mkdtemp(prefix=_scratch_prefix(final), dir=final.parent))
    try:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # Some file systems have no locks.
                stack.enter_context(locket.lock_file(folder / _LOCK))
            yield folder
    finally:
        # An earlier store that could not be put back is the only copy, and waits for `clear_leftovers`.
        if final.exists() or not (folder / _BACKUP).exists():
            shutil.rmtree(folder, ignore_errors=True)


def clear_leftovers(final: Path) -> None:
    """Remove the scratch folders that killed writes to this path have left. An earlier store comes back first."""
    for folder in final.parent.glob(".xkrig-*"):
        with contextlib.suppress(OSError, locket.LockError):
            if folder.name.startswith(_scratch_prefix(final)) or (folder / final.name).exists():
                with locket.lock_file(folder / _LOCK, timeout=0):
                    if (folder / _BACKUP).exists() and not final.exists():
                        os.replace(folder / _BACKUP, final)
                shutil.rmtree(folder)


@contextlib.contextmanager
def explain_write_errors(path: PathLike, final: Path, outcome: str) -> Iterator[None]:
    """Turn a failure to write into an error that reports the free disk space. `outcome` ends the message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        free = shutil.disk_usage(final.parent).free / 1e9
        raise OSError(
            f"Could not write {path} ({error}); is the disk full? It has {free:.1f} GB free. {outcome}"
        ) from error


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` once the block has ended without an error."""
    final = resolve_output(path)
    clear_leftovers(final)
    # The scratch file has a separate folder, so that a task that outlives an interrupt cannot create it again.
    with _scratch_folder(final) as folder, explain_write_errors(path, final, "No file was changed."):
        yield (scratch := folder / final.name)
        put_in_place(scratch, final)
