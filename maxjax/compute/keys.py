"""A name for machine code, from everything that the code depends on."""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

_OPTIONS = [
    name
    for name in (
        "jax_enable_x64",
        "jax_default_matmul_precision",
        "jax_default_prng_impl",
        "jax_threefry_partitionable",
        "jax_random_seed_offset",
        "jax_disable_most_optimizations",
        "jax_optimization_level",
        "jax_exec_time_optimization_effort",
    )
    if hasattr(jax.config, name)
]


class _Foreign(Exception):
    """Something whose behaviour the library's own source does not fix."""


def options() -> tuple[object, ...]:
    """Those of JAX's settings that change compiled code."""
    return tuple(getattr(jax.config, name) for name in _OPTIONS)


def key_of(call: object) -> str | None:
    """For a function and its arguments. None if they hold a user's class or function.

    No hash of a user's code could cover all that it reads, so it is never stored.
    """
    try:
        text = repr((_describe(call), options(), _SOURCE, _machine(), os.environ.get("XLA_FLAGS")))
    except _Foreign:
        return None
    return hashlib.sha256(text.encode()).hexdigest() if _SOURCE else None


def is_own(value: object) -> bool:
    """Whether a value holds nothing but arrays, plain data, and the library's own code."""
    try:
        _describe(value)
    except _Foreign:
        return False
    return True


def source_is_unchanged() -> bool:
    """Modules load on demand, so after an edit the code in memory may be of no one version."""
    return _source() == _SOURCE


def _describe(value: Any) -> object:
    if eqx.is_array(value):
        return "array", value.shape, str(value.dtype), getattr(value, "weak_type", False)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return type(value).__name__, [*map(_describe, value)]
    if type(value) is dict:
        return "dict", [*map(_describe, value.items())]
    if type(value) is frozenset:
        return "set", sorted(repr(_describe(item)) for item in value)
    if isinstance(value, type | types.FunctionType):
        return _own_name(value)
    if isinstance(value, enum.Enum):
        return _own_name(type(value)), value.name
    if isinstance(value, tuple):
        return _own_name(type(value)), _describe(tuple(value))
    if dataclasses.is_dataclass(value):
        return _own_name(type(value)), _describe(sorted(vars(value).items()))
    raise _Foreign


def _own_name(thing: Any) -> str:
    """The name of a class or function that the library holds under that name."""
    found: Any = sys.modules.get(module := thing.__module__ or "")
    for step in thing.__qualname__.split("."):
        found = getattr(found, step, None)
    if module.partition(".")[0] != "maxjax" or thing not in (
        found,
        getattr(found, "__wrapped__", 0),
    ):
        raise _Foreign
    return f"{module}.{thing.__qualname__}"


def _source() -> str:
    """A hash of the library, or nothing if it is not installed as source files."""
    try:
        texts = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    except OSError:
        return ""
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else ""


_SOURCE = _source()


@functools.cache
def _machine() -> tuple[str, ...]:
    """The libraries' versions, and the instructions that the processor has."""
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            lines = file.read(2**14).split("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(("flags", "Features", "model name"))]
    except OSError:
        processor = []
    # Where the instructions are not listed, code stays on the machine that made it.
    processor = processor or [platform.processor(), platform.node()]
    return *versions, sys.implementation.cache_tag, sys.platform, platform.machine(), *processor
