"""`jit` for the library's own functions: with settings that suit them, and kept on disk."""

import contextlib
import functools
import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from maxjax.compute import keys, store
from maxjax.compute.notices import announced
from maxjax.core import is_tracing

P = ParamSpec("P")
T = TypeVar("T")

# A likelihood is hundreds of small loops. XLA's older CPU code generator, where it still has one,
# compiles them in half the time. They are bound by arithmetic, so the widest vectors pay.
_SETTINGS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}

_MOST_LOADED = 200
"""Each holds up to a few hundred memory maps, of which Linux allows a process 65,530."""


class Executable(NamedTuple):
    """Machine code from the arrays among a call's arguments to those in its result.

    `result` has an ellipsis in the place of each array.
    """

    code: jax.stages.Compiled
    result: PyTree

    def __call__(self, *arrays: object) -> PyTree:
        found = iter(self.code(*arrays))
        return jax.tree.map(lambda leaf: next(found) if leaf is ... else leaf, self.result)


_loaded: dict[object, Executable] = {}
_lock = threading.Lock()
# This is traced anew only after `jax.clear_caches()`, which thus releases the code here too.
_follow_jax = jax.jit(lambda: _loaded.clear())


def on_host(*trees: PyTree) -> bool:
    """Whether the work runs now, on one CPU device, where machine code can be called directly."""
    if is_tracing() or jax.default_backend() != "cpu":
        return False
    settings: Any = jax.config
    if settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_default_device:
        return False
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return not any(isinstance(array, jax.core.Tracer) or array.committed for array in arrays)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`. JAX allows compiler settings only on an outermost call."""
    jit: Any = eqx.filter_jit
    inner = jit(function)
    outermost = functools.cache(lambda: jit(function, compiler_options=compiler_options()))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays = [leaf for leaf in jax.tree.leaves((args, kwargs)) if eqx.is_array(leaf)]
        if on_host(arrays):
            return executable(function, *args, **kwargs)(*arrays)
        return (inner if is_tracing() else outermost())(*args, **kwargs)

    return call


def executable(function: Callable[..., PyTree], /, *args: PyTree, **kwargs: PyTree) -> Executable:
    """The code for arguments like these: from memory, or from the store, or compiled now."""
    _follow_jax.trace()
    leaves, tree = jax.tree.flatten((args, kwargs))
    signature = function, tree, keys.options(), *map(_kind, leaves)
    if (found := _loaded.get(signature)) is None:
        key = keys.key_of((function, args, kwargs))
        found = (key and _load(key)) or _compile(function, tree, leaves, key)
    with _lock:
        _loaded.pop(signature, None)
        _loaded[signature] = found
        if len(_loaded) > _MOST_LOADED:
            del _loaded[next(iter(_loaded))]
    return found


def compiler_options() -> dict[str, Any]:
    """The compiler settings that maxjax uses, for the outermost `jit` of your own program.

    With `jax.jit(loss, compiler_options=mj.compiler_options())`, a likelihood inside `loss`
    compiles and runs as quickly on a CPU as when it is called on its own. Results are the same to
    rounding.

    Returns:
        The settings by name, without those that the installed JAX lacks.

    Examples:
        >>> double = jax.jit(lambda x: 2 * x, compiler_options=mj.compiler_options())
        >>> print(double(1.5))
        3.0
    """
    return {name: value for name, value in _SETTINGS.items() if _is_known(name)}


@functools.cache
def _is_known(name: str) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: _SETTINGS[name]}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _kind(leaf: Any) -> tuple[object, ...]:
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return type(leaf), leaf


def _compile(
    function: Callable[..., PyTree], tree: Any, leaves: list, key: str | None
) -> Executable:
    static, results = [... if eqx.is_array(leaf) else leaf for leaf in leaves], []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        given = iter(arrays)
        args, kwargs = tree.unflatten(next(given) if leaf is ... else leaf for leaf in static)
        result = function(*args, **kwargs)
        results.append(jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, result))
        return [leaf for leaf in jax.tree.leaves(result) if eqx.is_array(leaf)]

    keeps = key is not None and store.is_writable()
    # Code from JAX's own cache is written out without its functions. A new name is not in there.
    fresh = keeps and jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    flat.__name__ = function.__name__ + (f"_{uuid.uuid4().hex}" if fresh else "")
    with announced(keeps):
        lowered = jax.jit(flat).lower(*filter(eqx.is_array, leaves))
        made = Executable(lowered.compile(compiler_options()), results[0])
    if key and keeps and keys.source_is_unchanged():
        _save(key, made, "lapack" in lowered.as_text())
    return made


def _save(key: str, made: Executable, needs_lapack: bool) -> None:
    """Code for several devices, or with a callback to Python, cannot be stored."""
    with contextlib.suppress(Exception):
        runtime: Any = made.code.runtime_executable()
        if len(runtime.local_devices()) == 1:
            code = serialize_executable.serialize(made.code)
            store.write(key, pickle.dumps((code, made.result, needs_lapack)))


def _load(key: str) -> Executable | None:
    with contextlib.suppress(Exception):
        if (data := store.read(key)) is not None:
            (code, given, returned), result, needs_lapack = pickle.loads(data)
            if needs_lapack:
                _link_lapack()
            load, device = serialize_executable.deserialize_and_load, jax.local_devices()[:1]
            return Executable(load(code, given, returned, execution_devices=device), result)
    return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it, and stored code skips the lowering."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
