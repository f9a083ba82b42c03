"""What a fit returns."""

import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from maxjax.core import critical_value, is_concrete
from maxjax.fitting.summary import Summary, as_dict, summarise
from maxjax.optimise import Free, Limits, Mask, Matrix, Status, Vector
from maxjax.space import Sites


class Provenance(eqx.Module):
    """How a fit was made. The fingerprints are hashes, and are empty for traced input."""

    method: str = eqx.field(static=True)
    sensitivity: str | None = eqx.field(static=True)
    design: str = eqx.field(static=True, default="")
    n_terms: int = eqx.field(static=True, default=0)
    order: int = eqx.field(static=True, default=0)
    data_fingerprint: str = eqx.field(static=True, default="")
    design_fingerprint: str = eqx.field(static=True, default="")
    bounded: tuple[str, ...] = eqx.field(static=True, default=())
    multiplicity: float = eqx.field(static=True, default=0.0)


class Fit(eqx.Module):
    """A fitted model, with the uncertainty of its parameters. From `vmap`, a batch of them.

    Attributes:
        model: the model at the estimates.
        margins: the margins at the estimates, if they were fitted with the model. A traced fit
            has their coefficients in `params` only.
        sites: the sites of the design.
        names: the free parameters, in the order of every vector and matrix here.
        estimates: their values.
        cov: their Godambe covariance, H⁻¹ J H⁻¹. It is NaN where there is no standard error.
        sensitivity, variability: H and J, for the whole sample.
        log_likelihood: the maximised composite log-likelihood; NaN for least squares.
        clic: −2 log_likelihood + 2 tr(J H⁻¹). Lower is better, on the same data and design.
        sum_of_squares: the minimised weighted sum, for least squares; otherwise NaN.
        at_bound, unidentified: the parameters to which those statuses apply.
        n_replicates: how many replicates have a value at some site.
        n_left_out: how many terms, over all replicates, the model left out (Tukey's ties).
        n_steps: how often the objective was evaluated, over all starts.
        by_start: the objective that each start reached.
    """

    model: Any
    margins: Any = eqx.field(static=True)
    sites: Sites
    names: tuple[str, ...] = eqx.field(static=True)
    estimates: Vector
    cov: Matrix
    sensitivity: Matrix
    variability: Matrix
    log_likelihood: Scalar
    clic: Scalar
    sum_of_squares: Scalar
    at_bound: Mask
    unidentified: Mask
    n_replicates: Scalar
    n_left_out: Scalar
    n_steps: Scalar
    by_start: Float[Array, "starts"]
    _status: Scalar
    _limits: Limits
    _provenance: Provenance

    @property
    def params(self) -> dict[str, Scalar]:
        """The estimates of the free parameters, by name."""
        return self._by_name(self.estimates)

    @property
    def stderr(self) -> dict[str, Scalar]:
        """Their standard errors, by name."""
        return self._by_name(self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5)

    @property
    def status(self) -> Any:
        """A `Status`, or its integers for a traced fit or a batch."""
        single = is_concrete(self._status) and np.ndim(self._status) == 0
        return Status(int(self._status)) if single else self._status

    @property
    def converged(self) -> Any:
        """Whether the estimate is a well-defined optimum, inside the bounds or on one."""
        return self.status <= Status.AT_BOUND

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Scalar, Scalar]]:
        """Wald intervals, as (lower, upper) by name, that hold only allowed values.

        They are symmetric in the log or logit that removes a parameter's open ends, and are cut
        at a closed end or a bound.
        """
        xp: Any = np if is_concrete(self.estimates, self.cov) else jnp
        limits, value = self._limits, self.estimates
        margin = critical_value(level) * self.cov.diagonal(0, -2, -1) ** 0.5
        with np.errstate(all="ignore"):
            # Reciprocal distances to the open ends, which are 0 where there is none.
            below, above = 1 / (value - limits.open_low), 1 / (limits.open_high - value)
            ends = []
            for step in (-margin, margin):
                growth = xp.expm1(xp.minimum(step * (below + above), 700.0))
                bent = growth / (below + above * (1 + growth))
                end = value + xp.where(below + above == 0, step, bent)
                ends.append(self._by_name(xp.clip(end, limits.low, limits.high)))
        return {name: (ends[0][name], ends[1][name]) for name in self.names}

    def summary(self) -> Summary:
        """A report, which is text, and a table in a notebook."""
        return summarise(self._single("summary"))

    def to_dict(self) -> dict[str, Any]:
        """What `summary` reports, as plain values for JSON, with None for NaN."""
        return as_dict(self._single("to_dict"))

    def save(self, path: str | os.PathLike[str], *, margins: Any = None) -> None:
        """Write the fit as JSON, atomically, for `maxjax.load`. The data are not included.

        `margins` from `fit_gev` are saved along with it, and become the loaded fit's `margins`.
        """
        from maxjax.fitting.storage import save

        save(self._single("save"), path, margins)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self._status):
            return f"Fit({type(self.model).__name__}, traced or in a batch)"
        return f"Fit({self.model!r}, {self.status.label})"

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self._status) else self.summary()._repr_html_()

    @property
    def _free(self) -> Free:
        """The model's own free parameters, which come first in `names`."""
        return Free(self.model, [name for name in Free(self.model).names if name not in self.names])

    @property
    def _is_joint(self) -> bool:
        """Whether the margins were fitted with the model, so that the data are raw maxima."""
        return self._free.names != self.names

    def _by_name(self, vector: Vector) -> dict[str, Scalar]:
        return {name: vector[..., i][()] for i, name in enumerate(self.names)}

    def _single(self, method: str) -> "Fit":
        if not is_concrete(self) or np.ndim(self._status):
            raise ValueError(
                f"{method} needs one concrete fit. Call it outside jit, and take one of a batch "
                "with jax.tree.map(lambda leaf: leaf[0], fits)."
            )
        return jax.device_get(self)
