"""TensorFlow Probability's JAX substrate, which is loaded only when it is needed."""

import importlib
import importlib.metadata
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from tensorflow_probability.substrates.jax import distributions

Distribution: TypeAlias = "distributions.Distribution"
PriorsByName: TypeAlias = Mapping[str, Distribution]
_RELEASES = ("tensorflow-probability", "tfp-nightly")


def load_tfp() -> ModuleType:
    """The substrate, or an error that says how to mend the installation."""
    try:
        tfp = importlib.import_module("tensorflow_probability.substrates.jax")
        # Its modules load lazily, so a broken one shows only when it is used.
        _ = tfp.distributions.Distribution
    except (ImportError, AttributeError) as error:
        found = [name for name in _RELEASES if _is_installed(name)]
        raise ImportError(
            f"TensorFlow Probability cannot be imported ({error}). Installed: "
            f"{' and '.join(found) or 'none'}. maxjax needs tfp-nightly alone: release 0.25 of "
            "tensorflow-probability fails on JAX 0.7 and later, and the two install into one "
            f"folder and break each other. Run `pip uninstall -y {' '.join(_RELEASES)}`, and then "
            "`pip install tfp-nightly`."
        ) from error
    return tfp


def _is_installed(name: str) -> bool:
    try:
        importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return False
    return True
