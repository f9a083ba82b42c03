"""`jit` for the library's own entry points, with the compiler settings that suit them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core

P = ParamSpec("P")
T = TypeVar("T")

# A likelihood is hundreds of small loops. XLA's older CPU code generator, where it still has one,
# compiles them in half the time. They are bound by arithmetic, so the widest vectors pay.
_SETTINGS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}

with jax.ensure_compile_time_eval():
    _NO_TRACE = jax.extend.core.get_opaque_trace_state()


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`. JAX allows compiler settings only on an outermost call."""
    jit: Any = eqx.filter_jit
    inner = jit(function)
    outermost = functools.cache(lambda: jit(function, compiler_options=compiler_options()))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        traced = jax.extend.core.get_opaque_trace_state() != _NO_TRACE
        return (inner if traced else outermost())(*args, **kwargs)

    return call


def compiler_options() -> dict[str, Any]:
    """The compiler settings that maxjax uses, for the outermost `jit` of your own program.

    With `jax.jit(loss, compiler_options=mj.compiler_options())`, a likelihood inside `loss`
    compiles and runs as quickly on a CPU as when it is called on its own. Results are the same to
    rounding.

    Returns:
        The settings by name, without those that the installed JAX lacks.

    Example:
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
