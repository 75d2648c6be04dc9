"""The compilation cache, which keeps compiled programs between runs."""

import os
import re
from contextlib import suppress
from pathlib import Path

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def use_compilation_cache() -> None:
    """JAX's own settings win, where the user made any."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kclust-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or one that is read-only
        return
    # The cache holds code that will be run, so it must be the user's own.
    mine = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    if mine and os.access(folder, os.W_OK | os.X_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def healed(warning: str) -> bool:
    """If `warning` is about a damaged entry, delete it, and say whether that was done.

    JAX never overwrites an entry, but compiles next and stores what is absent. Its warning names
    only the function, so that function's entries for other shapes go too.
    """
    unreadable, folder = _UNREADABLE.match(warning), jax.config.values["jax_compilation_cache_dir"]
    if unreadable is None or folder is None:
        return False
    with suppress(OSError):
        entries = list(Path(folder).glob(f"{unreadable[1]}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
        return bool(entries)
    return False
