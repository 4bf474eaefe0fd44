"""Keeping compiled programs from one run of a command to the next."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_DAMAGED = "persistent compilation cache entry for '"


@contextlib.contextmanager
def compilation_cached() -> Iterator[None]:
    """Use JAX's cache in the user's own folder, unless the user has set it up or turned it off."""
    before = jax.config.values
    wanted = before["jax_enable_compilation_cache"] and not before["jax_compilation_cache_dir"]
    folder = _private_folder() if wanted else None
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        # A command's time goes on many small programs, which JAX would not keep by default.
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    _configure(settings)
    try:
        with _mending(folder):
            yield
    finally:
        _configure({name: before[name] for name in settings})


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _private_folder() -> Path | None:
    """A cache holds code that will be run, so it is used only if nobody else can write to it."""
    try:
        folder = _cache_home() / "jaxfusion"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # There is no home, or it cannot be written to.
        return None
    shared = sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def _cache_home() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if (named := Path(os.environ.get(variable, ""))).is_absolute():
            return named
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """Drop an entry that a kill or a full disk has cut short. JAX would only warn, for ever."""
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        _, ours, rest = str(message).partition(_DAMAGED)
        if not ours:
            return show(message, *details, **more)
        program = rest.partition("'")[0]
        with contextlib.suppress(OSError):
            for entry in folder.iterdir():
                if entry.name.startswith(f"{program}-"):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", f".*{_DAMAGED}")  # Even if the user ignores warnings.
        warnings.showwarning = mend_or_show
        yield
