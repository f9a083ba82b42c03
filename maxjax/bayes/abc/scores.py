"""The composite score as a summary (Ruli, Sartori and Ventura, 2016)."""

import contextlib
import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from maxjax.bayes.mode import find_modes
from maxjax.bayes.priors import Priors, sample_priors
from maxjax.bayes.target import Parametrisation
from maxjax.likelihood import Likelihood, check_design
from maxjax.optimise import Free
from maxjax.simulation import simulate
from maxjax.space import Design, fingerprint, require_design, unlabelled, vecchia

Data = Float[np.ndarray, "datasets replicates sites"]


@dataclasses.dataclass(frozen=True, eq=False)
class Score:
    """The summary that is the gradient of a design's log-likelihood, at the data's own estimate.

    It has one number for each parameter, and says as much as that estimate does. In a `table`,
    which has no data, it is taken at the model's values.

    Args:
        design: on the same sites. By default it is Vecchia's, in the maximin ordering, of order 3,
            or of order 2 where triples have no density or a costly one.

    Examples:
        >>> mj.abc.Score(mj.pairwise([0.0, 1.0, 3.0]))
        Score(design=Design(pairwise: 3 sites, 3 terms of order 2))
    """

    design: Design | None = None

    def __post_init__(self) -> None:
        if self.design is not None:
            require_design(self.design)


class Scores(eqx.Module):
    """Each data set's score at `free.model`, in units of its standard deviation there."""

    free: Free
    design: Design
    rescale: bool = eqx.field(static=True)
    whitening: Float[np.ndarray, "free free"]

    def __call__(self, data: Data) -> Float[np.ndarray, "datasets free"]:
        rows = (_rescaled(data) if self.rescale else data).reshape(-1, data.shape[-1])
        found = Likelihood(self.free, rows, self.design).evaluate(self.free.values(self.free.model))  # type: ignore[arg-type]
        return np.reshape(found.scores, (-1, *data.shape[:2])).sum(axis=2).T @ self.whitening


def scores_at(
    score: Score, key: PRNGKeyArray, priors: Priors, z: np.ndarray | None, rescale: bool, n: int
) -> tuple[Scores, str]:
    """The summary at the mode for `z`, or without data at the model's values, and its label."""
    free, design = priors.free, score.design or _usual(priors)
    if fingerprint(design.sites.coords) != fingerprint(priors.sites.coords):
        raise ValueError("The design of Score must be on the same sites, in the same order.")
    check_design(free.model, design)
    label, design = f"the score of {design.label}, order {design.order}", unlabelled(design)
    rescale = rescale and n > 1 and free.model.positive_data
    if z is not None:
        sample = np.asarray(sample_priors(key, priors, 1000))
        spread = np.subtract(*np.quantile(sample, [0.75, 0.25], axis=0))
        likelihood = Likelihood(free, _rescaled(z) if rescale else z, design)  # type: ignore[arg-type]
        best = find_modes(Parametrisation(priors, spread), likelihood.local, sample)[0]
        free = free.moved(np.asarray(best.values))  # type: ignore[arg-type]
    # Simulated fields give the spread, since the data may be a single field.
    fields = np.asarray(simulate(key, free.model, priors.sites, 400))[:, None]
    plain = Scores(free, design, False, np.eye(len(free.names)))(fields)
    if not np.isfinite(plain).all() or not plain.std(axis=0).all():
        raise ValueError(
            f"At {free.model!r}, {label} says nothing of some parameter. Use another design."
        )
    unit = plain.std(axis=0)
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(plain.T / unit[:, None])))
    whitening = axes / unit[:, None] / np.sqrt(n * np.maximum(sizes, 1e-10))
    return Scores(free, design, rescale, whitening), label


def _usual(priors: Priors) -> Design:
    model, sites = priors.free.model, priors.sites
    if (model.quick_order or 3) >= 3:
        with contextlib.suppress(ValueError):
            check_design(model, design := vecchia(sites, 3, ordering="maximin"))
            return design
    return vecchia(sites, 2, ordering="maximin")


def _rescaled(z: np.ndarray) -> np.ndarray:
    """So that 1 / z has mean 1 at each site."""
    counts = np.maximum((~np.isnan(z)).sum(axis=-2, keepdims=True), 1)
    return z * np.nansum(1 / z, axis=-2, keepdims=True) / counts
