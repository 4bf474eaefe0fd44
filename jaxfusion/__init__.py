"""Fuse snapshots and probes into a flow resolved in space and time."""

import pkgutil as _pkgutil

import lazy_loader as _lazy_loader

# The names are in `__init__.pyi`. Loading them on demand lets the command start without JAX.
__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted(set(_names) - {module.name for module in _pkgutil.iter_modules(__path__)})
