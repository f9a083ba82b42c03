"""Inference for spatial extremes: max-stable processes as pure, differentiable JAX functions.

The names exported here are the public API. The modules beneath them are not. `__init__.pyi` lists
the names, and each is imported when it is first used.
"""

import lazy_loader as _lazy_loader

_load, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("abc", "datasets", "plot")]


def __getattr__(name: str) -> object:
    if name == "__version__":
        import importlib.metadata

        return importlib.metadata.version("maxjax")
    globals()[name] = found = _load(name)
    return found
