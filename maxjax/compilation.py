"""`jit` for the library's own entry points, with the compiler settings that suit them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core

P = ParamSpec("P")
T = TypeVar("T")

# A likelihood is hundreds of small loops. XLA's older CPU code generator compiles them in well
# under half the time. They are bound by arithmetic, so the widest vectors that there are pay.
_SETTINGS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}

with jax.ensure_compile_time_eval():
    _NO_TRACE = jax.extend.core.get_opaque_trace_state()


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`. JAX allows compiler settings only on an outermost call."""
    jit: Any = eqx.filter_jit
    inner = jit(function)
    outermost = functools.cache(lambda: jit(function, compiler_options=_options()))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        traced = jax.extend.core.get_opaque_trace_state() != _NO_TRACE
        return (inner if traced else outermost())(*args, **kwargs)

    return call


@functools.cache
def _options() -> dict[str, Any]:
    """The settings, if this version of XLA has them."""
    try:
        jax.jit(lambda: 0, compiler_options=_SETTINGS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _SETTINGS
