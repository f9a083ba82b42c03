"""What a fit returns."""

import os
from collections.abc import Hashable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from maxjax.core import Document, Summary, is_concrete, student_quantile, with_fields
from maxjax.likelihood import Labels, MarginsLike, Route
from maxjax.margins import Margins
from maxjax.models import Model
from maxjax.optimise import Free, Limits, Mask, Matrix, Status, Vector
from maxjax.space import DataLike, Sites, as_replicates, fingerprint


class Provenance(eqx.Module):
    """How a fit was made. The fingerprints are hashes, and are empty for traced input.

    `data_fingerprint` is of the values whose likelihood is reported, and `input_fingerprint` of
    those that were given. `multiplicity` is how often the design counts a value, on average, and
    `tied` is the chance that two values of a site are equal. `threshold` is the design's, and
    `reach` is the distance within which nine in ten of its pairs lie, or 0 if that is not known.
    """

    method: str = eqx.field(static=True)
    sensitivity: str | None = eqx.field(static=True)
    route: Route = eqx.field(static=True, default=Route.KNOWN)
    design: str = eqx.field(static=True, default="")
    n_terms: int = eqx.field(static=True, default=0)
    order: int = eqx.field(static=True, default=0)
    data_fingerprint: str = eqx.field(static=True, default="")
    input_fingerprint: str = eqx.field(static=True, default="")
    design_fingerprint: str = eqx.field(static=True, default="")
    bounded: tuple[str, ...] = eqx.field(static=True, default=())
    multiplicity: float = eqx.field(static=True, default=0.0)
    tied: float = eqx.field(static=True, default=0.0)
    threshold: float | None = eqx.field(static=True, default=None)
    reach: float = eqx.field(static=True, default=0.0)


class Internals(eqx.Module):
    """What the library keeps of a fit beside its public fields.

    `influence` is what each row adds to the error of each free parameter, and in two steps then of
    each of the margins' coefficients. So it holds their joint covariance, in memory linear in the
    sites. `groups` numbers its columns, with −1 for an empty one; `n_groups` counts those with
    data. `df` holds the degrees of freedom of each standard error.
    """

    provenance: Provenance
    status: Scalar
    limits: Limits
    n_groups: Scalar
    df: Vector
    influence: Float[Array, "quantities record"] | None = None
    groups: Int[Array, "record"] | None = None


class Fit(eqx.Module):
    """A fitted model, with the uncertainty of its parameters. From `vmap`, a batch of them.

    Attributes:
        model: the model at the estimates.
        margins: the fitted margins, if the fit was given any. A traced joint fit has their
            coefficients in `params` only.
        sites: the sites of the design.
        names: the free parameters, in the order of every vector and matrix here.
        estimates: their values.
        cov: their Godambe covariance, H⁻¹ J H⁻¹. It is NaN where there is no standard error.
        sensitivity, variability: H and J, for the whole sample. In two steps J counts the error
            of the margins.
        log_likelihood: the maximised composite log-likelihood: of the maxima for a joint fit, and
            otherwise of the unit Fréchet data. NaN for least squares.
        clic: −2 log_likelihood + 2 tr(J H⁻¹). Lower is better, on the same data and design.
        sum_of_squares: the minimised weighted sum, for least squares; otherwise NaN.
        at_bound, unidentified: the parameters to which those statuses apply.
        n_replicates: how many replicates have a value at some site.
        n_left_out: how many terms, over all replicates, the model left out (Tukey's ties).
        n_steps: how often the objective was evaluated, over all starts.
        by_start: the objective that each start reached.
    """

    model: Model
    margins: Margins | None = eqx.field(static=True)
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
    internals: Internals

    @property
    def params(self) -> dict[str, Scalar]:
        """The estimates of the free parameters, by name."""
        return self._by_name(self.estimates)

    @property
    def stderr(self) -> dict[str, Scalar]:
        """Their standard errors, by name."""
        return self._by_name(self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5)

    @property
    def status(self) -> Status | Array:
        """A `Status`, or its integers for a traced fit or a batch."""
        code = self.internals.status
        return Status(int(code)) if is_concrete(code) and np.ndim(code) == 0 else code

    @property
    def converged(self) -> bool | Array:
        """Whether the estimate is a well-defined optimum, inside the bounds or on one."""
        return self.status <= Status.AT_BOUND

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[Scalar, Scalar]]:
        """Wald intervals with Student's quantile, which hold only allowed values.

        They are symmetric in the log or logit that removes a parameter's open ends, and are cut
        at a closed end or a bound.

        Args:
            level: the share of such intervals that should hold the truth.

        Returns:
            (lower, upper) by name.
        """
        half = student_quantile(level, self.internals.df) * self.cov.diagonal(0, -2, -1) ** 0.5
        lower, upper = (
            self._by_name(self.internals.limits.moved(self.estimates, step))
            for step in (-half, half)
        )
        return {name: (lower[name], upper[name]) for name in self.names}

    def summary(self) -> Summary:
        """A report, which is text, and a table in a notebook."""
        from maxjax.fitting.summary import summarise

        return summarise(single(self, "summary"))

    def to_dict(self) -> Document:
        """What `summary` reports, as plain values for JSON, with None for NaN."""
        from maxjax.fitting.summary import as_dict

        return as_dict(single(self, "to_dict"))

    def save(self, path: str | os.PathLike[str], *, margins: Margins | None = None) -> None:
        """Write the fit as JSON, atomically, for `maxjax.load`. The data are not included.

        Args:
            path: the file.
            margins: for a fit that has none, margins to become those of the loaded fit.
        """
        from maxjax.fitting.storage import save

        save(single(self, "save"), path, margins)

    def __repr__(self) -> str:
        if isinstance(status := self.status, Status) and is_concrete(self):
            return f"Fit({self.model!r}, {status.label})"
        return f"Fit({type(self.model).__name__}, traced or in a batch)"

    def _repr_html_(self) -> str | None:
        return self.summary().markup if isinstance(self.status, Status) else None

    def _by_name(self, vector: Vector) -> dict[str, Scalar]:
        return {name: vector[..., i][()] for i, name in enumerate(self.names)}


def single(fit: Fit, purpose: Hashable) -> Fit:
    """The fit in NumPy, once it is seen to be one concrete fit."""
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be the result of fit or fit_least_squares, not {fit!r}.")
    if not is_concrete(fit) or np.ndim(fit.internals.status):
        raise ValueError(
            f"{purpose} needs one concrete fit. Call it outside jit, and take one of a batch "
            "with jax.tree.map(lambda leaf: leaf[0], fits)."
        )
    return jax.device_get(fit)


def free_of(fit: Fit) -> Free:
    """The model's own free parameters, which come first in `names`."""
    return Free(fit.model, [name for name in Free(fit.model).names if name not in fit.names])


def brought_by(
    model: object, z: DataLike, margins: MarginsLike, groups: Labels
) -> tuple[MarginsLike, Labels]:
    """Margins and groups that were not given are those of a fit that stands for the model."""
    if not isinstance(model, Fit):
        return margins, groups
    own, route = model.internals, model.internals.provenance.route
    if margins is None and route != Route.KNOWN:
        margins = "ranks" if route == Route.RANKS else model.margins
    if groups is not None or not is_concrete(own) or own.n_groups >= model.n_replicates:
        return margins, groups
    same = np.shape(z)[-1] == len(model.sites)  # type: ignore[arg-type]
    data = as_replicates(z, model.sites, positive=False) if same else ()
    if fingerprint(data) != own.provenance.input_fingerprint:
        raise ValueError("The fit has groups, and these are other data: give their groups.")
    return margins, own.groups


def with_internals(fit: Fit, **changes: object) -> Fit:
    return with_fields(fit, internals=with_fields(fit.internals, **changes))
