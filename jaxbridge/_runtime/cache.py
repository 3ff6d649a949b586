"""Keeping compiled programs on disk."""

import contextlib
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**30


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later runs of a program or a notebook start at once.

    This turns on JAX's persistent cache, for all programs however small. Call it first. Whoever can write to the folder
    can make you run their code, so keep it to yourself. It is safe to delete. The default one is held to 1 GiB.

    Args:
        folder: By default `JAX_COMPILATION_CACHE_DIR` if that is set, or else `jaxbridge` in the user's cache folder.

    Returns:
        The folder in use.

    Raises:
        OSError: If the folder cannot be made or written to.

    Example:
        >>> import jaxbridge as jb
        >>> jb.enable_compilation_cache().is_dir()
        True
    """
    chosen = folder or jax.config.values["jax_compilation_cache_dir"] or _default_folder()
    path = Path(chosen).expanduser()
    if "://" not in str(chosen):  # JAX also takes the address of a bucket
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"Cannot write to {path}. Give enable_compilation_cache another folder.")
        chosen = path
        if path == _default_folder():
            _trim(path)
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX decides once, at its first compilation, whether it has a cache
    return path


def _default_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(base) / "jaxbridge"


def _trim(folder: Path) -> None:
    """Remove the programs that were used longest ago."""
    total = 0
    with contextlib.suppress(OSError):  # another process is at it
        for file in sorted(folder.glob("*-cache"), key=lambda file: -file.stat().st_atime):
            if (total := total + file.stat().st_size) > _MOST_BYTES:
                file.unlink()
