"""Keeping the simulations that are nearest to the data, and reporting them as a posterior."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from maxjax.bayes.abc.regression import adjusted
from maxjax.bayes.abc.simulations import Mutation, Running, simulations
from maxjax.bayes.abc.summaries import Gaps, Rows, Summary
from maxjax.bayes.priors import Points, Priors, as_priors, log_densities
from maxjax.bayes.result import Posterior, make_posterior
from maxjax.bayes.tfp import PriorsByName
from maxjax.bayes.weights import Weights, effective_size, normalised
from maxjax.core import HasModel, check, is_concrete, whole_number
from maxjax.margins import warn_unless_frechet
from maxjax.models import Model, as_model
from maxjax.space import DataLike, Sites, SitesLike, as_replicates, as_sites

Distance = Callable[[Rows, Float[np.ndarray, "values"]], ArrayLike] | None


class Setting(NamedTuple):
    """What is simulated: a model under its priors, at some sites, with the gaps of the data."""

    priors: Priors
    sites: Sites
    gaps: Gaps
    notes: Sequence[str]


class Kept(NamedTuple):
    """The nearest of `draws` simulations, in order. `failed` of them had no finite distance.

    `stages` says which of the `proposals` made each. None stands for the prior.
    """

    points: Points
    distances: Float[np.ndarray, "kept"]
    rows: Rows
    stages: Int[np.ndarray, "kept"]
    proposals: tuple[Mutation | None, ...]
    draws: int
    failed: int

    def weights(self, priors: Priors) -> Weights:
        """Prior over proposal within a stage. Stages count by their effective sizes."""
        weights = np.zeros(len(self.points))
        for stage in np.unique(self.stages):
            own, proposal = self.stages == stage, self.proposals[stage]
            logs = 0 * weights if proposal is None else proposal.log_weights(priors, self.points)
            weights[own] = (shares := normalised(logs[own])) * effective_size(shares)
        return weights / weights.sum()


def observed(model: Model, z: DataLike, sites: Sites) -> np.ndarray:
    """The data as a NumPy table."""
    if not is_concrete(model, z, sites):
        raise ValueError("ABC streams its draws through the host, so it cannot run under jit.")
    z = np.asarray(as_replicates(z, sites, positive=model.positive_data))
    if np.isnan(z).all():
        raise ValueError("z has no values: every one is NaN.")
    return z


def make_setting(
    model: Model | HasModel, z: DataLike, sites: SitesLike, priors: PriorsByName
) -> tuple[Setting, np.ndarray]:
    """The checked setting, and the data."""
    model, sites = as_model(model), as_sites(sites)
    z = observed(model, z, sites)
    check(model, sites)
    checked, _, notes = as_priors(model, sites, priors)
    return Setting(checked, sites, np.isnan(z), notes), z


def number_kept(keep: int | float, draws: int, parameters: int = 0) -> int:
    """`keep` as a count, from a count or a share of the draws.

    It must exceed the number of `parameters` whose covariance a second stage needs.
    """
    draws, least = whole_number(draws, "draws", least=1), parameters + 1
    share = isinstance(keep, float) and 0 < keep < 1
    count = round(keep * draws) if share else keep
    if np.ndim(count) or np.asarray(count).dtype.kind not in "iu" or not least <= count <= draws:
        raise ValueError(
            f"keep must be a number of draws from {least} to {draws}, or a share between 0 and 1 "
            f"that gives one, not {keep!r}."
        )
    return int(count)


class Comparison:
    """The observed summary, and how simulations are measured against it."""

    def __init__(self, setting: Setting, summary: Summary, z: Rows, distance: Distance) -> None:
        if distance is not None and not callable(distance):
            raise ValueError(
                f"distance must be a function of (simulated, observed) summaries, not {distance!r}."
            )
        if setting.priors.free.model.positive_data:
            warn_unless_frechet(z)
        target = summary.of(z[None], 1)[0]
        if not target.size or not np.isfinite(target).all():
            raise ValueError(
                f"The summary of z by {summary.label} is empty or not finite. It must give "
                "numbers, and allow for NaN where z has gaps."
            )
        self.setting, self.summary, self.target, self.distance = setting, summary, target, distance

    def nearest(
        self,
        batches: Iterable[tuple[Points, Rows]],
        keep: int,
        proposal: Mutation | None = None,
        earlier: Kept | None = None,
    ) -> Kept:
        """Of these draws and the `earlier` ones.

        Among equal distances the earlier draw wins, so batches make no difference.
        """
        shapes = (0, len(self.setting.priors.recipes)), 0, (0, len(self.target))
        kept = earlier or Kept(*map(np.empty, shapes), np.empty(0, int), (), 0, 0)  # type: ignore[arg-type,call-arg]
        proposals = (*kept.proposals, proposal)
        for points, rows in batches:
            distances, stages = self._distances(rows), np.full(len(rows), len(proposals) - 1)
            good = np.isfinite(distances) & np.isfinite(rows).all(axis=1)
            parts = zip(kept, (points, distances, rows, stages), strict=False)
            joined = [np.concatenate([old, new[good]]) for old, new in parts]
            best, failed = np.argsort(joined[1], kind="stable")[:keep], int(np.sum(~good))
            counts = kept.draws + len(good), kept.failed + failed
            kept = Kept(*(array[best] for array in joined), proposals, *counts)  # type: ignore[arg-type,call-arg]
        if len(kept.points) < keep:
            raise ValueError(
                f"Only {len(kept.points)} of {kept.draws} simulations gave a finite distance, and "
                f"keep is {keep}. Check the summary, and that the priors give usable models."
            )
        return kept

    def simulated(
        self,
        key: PRNGKeyArray,
        draws: int,
        keep: int,
        running: Running,
        mutation: Mutation | None = None,
        earlier: Kept | None = None,
    ) -> Kept:
        """The nearest of fresh draws, from the prior or from a `mutation`."""
        priors, _, gaps, _ = self.setting
        batches = simulations(key, priors, gaps, [self.summary], draws, running, mutation)
        pairs = ((points, rows) for _, (points, (rows,)) in batches)
        return self.nearest(pairs, keep, mutation, earlier)

    def posterior(self, method: str, stages: Sequence[Kept], regression: bool) -> Posterior:
        """From the last of the stages."""
        (priors, sites, gaps, notes), last = self.setting, stages[-1]
        points, weights, problems = last.points, last.weights(priors), []
        distances = last.distances
        if regression:
            points, among = adjusted(priors, points, last.rows - self.target, weights)
            valid = np.asarray(log_densities(priors, points)) > -np.inf
            if not valid.any():
                raise ValueError("Regression moved every draw outside the priors: widen them.")
            method, among = f"{method}, adjusted", among and valid.mean() > 0.5
            points, weights, distances = points[valid], weights[valid], distances[valid]
            weights /= weights.sum()
            if not valid.all():
                notes = [
                    *notes,
                    f"Draws that were moved outside the priors, and left out: {np.sum(~valid)}.",
                ]
            if not among:
                problems.append(
                    "The data's summary lies outside those of the draws, so the regression is an "
                    "extrapolation. Raise draws, widen the priors, or check the model."
                )
        # A stage that builds on those before holds their counts.
        counted = stages[-1:] if len(last.proposals) > 1 else stages
        if failed := sum(stage.failed for stage in counted):
            problems.append(
                f"{failed:,} simulations failed or gave no finite distance, and count as rejected."
            )
        if (size := effective_size(weights)) < len(weights) / 10:
            problems.append(
                f"The weights are uneven: {len(weights)} draws are worth {size:.0f}. Raise keep, "
                "or use rejection."
            )
        facts = {
            "Summary": self.summary.label,
            "Data": f"{int((~gaps).any(axis=1).sum())} replicates at {len(sites)} sites",
            "Draws": ", then ".join(f"{len(s.points):,} kept of {s.draws:,}" for s in counted),
            "Threshold": ", then ".join(f"{stage.distances[-1]:.4g}" for stage in stages),
        }
        return make_posterior(
            priors.free,
            sites,
            points,
            weights,
            f"ABC, {method}",
            facts,
            notes=[*notes, *self.summary.notes],
            problems=problems,
            distances=distances,
        )

    def _distances(self, rows: Rows) -> Float[np.ndarray, "datasets"]:
        if self.distance is None:
            return abs(rows - self.target).sum(axis=1)
        distances = np.asarray(self.distance(rows, self.target), dtype=float)
        if distances.shape != rows.shape[:1]:
            raise ValueError(
                f"distance must give a number for each of the {len(rows)} rows of its first "
                f"argument, not an array of shape {distances.shape}."
            )
        return distances
