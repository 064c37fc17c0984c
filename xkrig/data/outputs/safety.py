"""Write so that nothing is ever lost: whole, or not at all."""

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

_LOCK, _EARLIER = ".xkrig-lock", ".xkrig-earlier"


def writable(path: PathLike, inputs: Iterable[Source] = ()) -> Path:
    """The file or Zarr store that a path stands for, if it may be written: never one of the `inputs`."""
    final, sources = Path(path).expanduser().resolve(), set(inputs)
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


def put_in_place(whole: Path, final: Path) -> None:
    """Let a finished file or store take the place of `final`."""
    if whole.is_file():
        with open(whole, "rb+") as file:
            os.fsync(file.fileno())
    if final.exists():
        shutil.copymode(final, whole)
    if not final.is_dir():
        os.replace(whole, final)
        return
    # One folder cannot replace another in a step, so the earlier one waits aside until the new one stands.
    with _scratch_folder(final) as folder:
        os.replace(final, aside := folder / _EARLIER)
        try:
            os.replace(whole, final)
        finally:
            if not final.exists():
                os.replace(aside, final)


def _prefix(final: Path) -> str:
    return f".xkrig-{zlib.crc32(os.fsencode(final.name)):08x}-"


@contextlib.contextmanager
def _scratch_folder(final: Path) -> Iterator[Path]:
    """A folder beside `final`. Its lock shows that it is in use, and ends with the process."""
    folder = Path(tempfile.mkdtemp(prefix=_prefix(final), dir=final.parent))
    try:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # Some file systems have no locks.
                stack.enter_context(locket.lock_file(folder / _LOCK))
            yield folder
    finally:
        # An earlier store that could not be put back is the only copy, and waits for `clear_leftovers`.
        if final.exists() or not (folder / _EARLIER).exists():
            shutil.rmtree(folder, ignore_errors=True)


def clear_leftovers(final: Path) -> None:
    """Remove the scratch folders that killed writes to this path have left. An earlier store comes back first."""
    for folder in final.parent.glob(".xkrig-*"):
        with contextlib.suppress(OSError, locket.LockError):
            if folder.name.startswith(_prefix(final)) or (folder / final.name).exists():
                with locket.lock_file(folder / _LOCK, timeout=0):
                    if (folder / _EARLIER).exists() and not final.exists():
                        os.replace(folder / _EARLIER, final)
                shutil.rmtree(folder)


@contextlib.contextmanager
def telling_of_the_disk(path: PathLike, final: Path, outcome: str) -> Iterator[None]:
    """Turn a failure to write into an error that names its likely cause."""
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
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block has ended without an error."""
    final = writable(path)
    clear_leftovers(final)
    # A folder of its own: a task that outlives an interrupt cannot then make the file again.
    with _scratch_folder(final) as folder, telling_of_the_disk(path, final, "No file was changed."):
        yield (scratch := folder / final.name)
        put_in_place(scratch, final)
