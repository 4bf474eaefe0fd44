"""Importing the modules that a user names on the command line. Nothing else imports their code."""

import contextlib
import importlib
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from jaxfusion._support.errors import InputError

_REQUESTED: list[ModuleType] = []


@contextlib.contextmanager
def imported(name: str) -> Iterator[ModuleType]:
    """Import a module by its name, looking in the current folder first, or by its file.

    Its folder stays on the search path until the end, for the imports inside its functions.
    """
    is_file = name.endswith(".py")
    folder, module_name = (Path(name).parent, Path(name).stem) if is_file else (Path(), name)
    entry = str(folder.resolve())
    sys.path.insert(0, entry)
    try:
        _REQUESTED.append(_import(module_name, name, folder / f"{module_name}.py"))
        try:
            yield _REQUESTED[-1]
        finally:
            _REQUESTED.pop()
    finally:
        sys.path.remove(entry)


def requested() -> list[ModuleType]:
    """The modules that the running command has been told to import."""
    return list(_REQUESTED)


def _import(module_name: str, given: str, file: Path) -> ModuleType:
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        absent = error.name if isinstance(error, ModuleNotFoundError) else None
        if absent and f"{module_name}.".startswith(f"{absent}."):
            raise InputError(
                f"there is no module {given!r}. Put it in the current folder or on PYTHONPATH, "
                "or install it."
            ) from None
        raise InputError(
            f"the module {given!r} fails as it is imported{_line_of(error)}: "
            f"{type(error).__name__}: {error}. Correct the module."
        ) from error
    found = Path(getattr(module, "__file__", None) or "")
    if file.is_file() and not (found.is_file() and file.samefile(found)):
        raise InputError(f"{file}: another module is called {module_name!r}. Rename the file.")
    return module


def _line_of(error: BaseException) -> str:
    """Say which statement of the module raised an error."""
    frames = traceback.extract_tb(error.__traceback__)
    frame = next((frame for frame in frames if frame.name == "<module>"), None)
    return f", at line {frame.lineno} of {Path(frame.filename).name}" if frame else ""
