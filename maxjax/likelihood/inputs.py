"""From a user's model, data, design and margins to their likelihood, with checks."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Int, Scalar

from maxjax.compute import compiled
from maxjax.core import (
    HasModel,
    Message,
    Option,
    is_concrete,
    listing,
    uncompiled,
    warn,
    with_fields,
    xp,
)
from maxjax.likelihood.rows import Labels, group_numbers, matched_rows, rows_of, same_rows
from maxjax.likelihood.scores import FreeCoefficients, Likelihood, Route
from maxjax.likelihood.sums import sum_values
from maxjax.likelihood.terms import Replicates, check_design, checked, tables_of, total, usable
from maxjax.likelihood.tiles import can_tile
from maxjax.margins import (
    KNOWN,
    GevSurfaces,
    GpdSurfaces,
    Margins,
    MarginsWarning,
    Ranks,
    Surfaces,
    Transform,
    fit_surfaces,
    surfaces_of,
    warn_if_impossible,
    years_of,
)
from maxjax.models import Model, Pareto, as_model, read_by
from maxjax.optimise import Free
from maxjax.space import DataLike, Design, Sites, as_replicates, is_labelled, unlabelled

MarginsLike: TypeAlias = Margins | Literal["ranks"] | None
Positions = Int[np.ndarray, "some"]

_MOST_JOINT = 5000


def log_likelihood(
    model: Model | HasModel, z: DataLike, design: Design, *, margins: MarginsLike = None
) -> Scalar:
    """The composite log-likelihood, Σ over replicates and terms of weight · log f(z on subset).

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Traced input is not checked,
    and gives NaN if it is bad.

    Args:
        model: the model, whose leaves are its parameters, or a `Fit`.
        z: data of shape `(replicates, sites)`. NaN is marginalised out within each term.
        design: the sites and the terms, from `vecchia`, `pairwise` and the like.
        margins: if `z` holds the maxima themselves, their margins or `"ranks"`. For a GEV the
            density is that of the maxima, and otherwise that of their unit Fréchet values.

    Returns:
        A scalar.

    Examples:
        >>> design = mj.pairwise([0.0, 1.0])
        >>> print(f"{mj.log_likelihood(mj.Logistic(1.0), [[1.0, 1.0]], design):.3f}")
        -2.000
    """
    model = as_model(model)
    if margins is None:
        return _value(model, checked(model, z, design), unlabelled(design))
    maxima = _maxima(model, z, design)
    if _is_ranks(margins):
        return _value(model, maxima, unlabelled(design), Ranks())
    surfaces = surfaces_of(margins)
    transform = surfaces.transform(columns_of(surfaces, z, design.sites))
    return _value(model, maxima, unlabelled(design), transform)


def likelihood_of(
    model: Model,
    z: DataLike,
    design: Design,
    *,
    fixed: str | Sequence[str] = (),
    margins: MarginsLike = None,
    joint: bool | None = None,
    groups: Labels = None,
) -> Likelihood:
    """The function that `fit` maximises, given its arguments of these names."""
    if joint not in (None, True, False):
        raise ValueError(f"joint must be True or False, not {joint!r}.")
    tails = isinstance(getattr(margins, "internals", None), GpdSurfaces)
    if joint and (margins is None or _is_ranks(margins) or tails):
        raise ValueError("joint=True needs margins from fit_gev, whose coefficients it estimates.")
    if isinstance(design, Design) and design.threshold is not None:
        if joint:
            raise ValueError(
                "A censored design cannot be fitted jointly, since the margins decide which values "
                "are censored. Fit in two steps, with joint=False."
            )
        joint = False
    elif tails:
        joint = False
        warn(
            "The design has no threshold, so the model is fitted to every value, and not to the "
            "extremes alone. With margins from fit_gpd, give censored(design, threshold).",
            MarginsWarning,
        )
    if margins is None:
        data = checked(model, z, design)
        codes = _groups(groups, model, design, rows_of(z, len(data)), len(data))
        return Likelihood(Free(model, fixed), data, _plain(model, design), groups=codes)
    maxima, sites = _maxima(model, z, design), design.sites
    record = rows = rows_of(z, len(maxima))
    coefficients = None
    transform: Transform = Ranks()
    if isinstance(margins, str) and _is_ranks(margins):
        route, frechet = Route.RANKS, transform.standardise(maxima)[0]
    else:
        surfaces = surfaces_of(margins)
        columns, places = columns_of(surfaces, z, sites), None
        if not surfaces.replicates and not joint:
            route = Route.GIVEN
        elif joint or (joint is None and not surfaces.penalty):
            route, (fixed, held) = Route.JOINT, _split_fixed(surfaces, fixed)
            coefficients = _free_coefficients(surfaces, columns, held)
        else:
            route, surfaces = Route.TWO_STEPS, _with_influence(surfaces, maxima, columns)
            record, places = matched_rows(surfaces.rows, rows)
        transform = surfaces.transform(columns, places)
        groups = years_of(record) if tails and groups is None else groups
        if is_concrete(maxima):
            table = pd.DataFrame(maxima, rows, surfaces.sites.index[columns])
            converted = margins.to_frechet(table)  # type: ignore[union-attr]
            if route == Route.TWO_STEPS:
                warn_if_impossible(converted, table)
            frechet = converted.to_numpy()
        else:
            frechet = standardised(transform, maxima)
    free, codes = Free(model, fixed), _groups(groups, model, design, record, len(rows))
    plain = _plain(model, design)
    return Likelihood(free, frechet, plain, transform, maxima, coefficients, codes, route)


@uncompiled
def standardised(margins: Transform, maxima: Replicates) -> Replicates:
    """Maxima on the unit Fréchet scale. One outside the support is infinite, and so bad."""
    z, log_jacobian = margins.standardise(maxima)
    return z if log_jacobian is None else xp.where(xp.isfinite(log_jacobian), z, np.inf)


def columns_of(surfaces: Surfaces, maxima: DataLike, sites: Sites) -> Positions:
    """Where each of the sites stands among the margins' own."""
    names = sites.names
    if isinstance(maxima, pd.DataFrame) and names is None and is_labelled(maxima.columns):
        names = tuple(maxima.columns)
    columns, times = surfaces.columns(names), surfaces.times.index
    rows = rows_of(maxima, len(maxima) if np.ndim(maxima) == 2 else 1)  # type: ignore[arg-type]
    same = same_rows(rows, times)
    if len(columns) != len(sites) or not (same or surfaces.stationary):
        what = "sites" if len(columns) != len(sites) else "rows"
        raise ValueError(
            f"margins must be fitted to the same {what} "
            "as these maxima. Call fit_gev or fit_gpd on them first."
        )
    return columns


def _value(model: Model, data: Replicates, design: Design, margins: Transform = KNOWN) -> Scalar:
    """`total`, from tiles if it is concrete."""
    if can_tile(model, design, data, margins):
        return jax.device_put(_tiled_total(model, data, design, margins))
    return _total(model, data, design, margins)


_total = compiled(total)


@uncompiled
def _tiled_total(model: Model, data: Replicates, design: Design, margins: Transform) -> Scalar:
    tables, z = tables_of(model, margins, data, design.threshold)
    return sum_values(model, tables, design) * usable(model, z, design)


def _plain(model: Model, design: Design) -> Design:
    """Without the names and covariates that no term reads."""
    return with_fields(plain := unlabelled(design), sites=read_by(model, plain.sites))


def _groups(
    groups: Labels, model: Model, design: Design, rows: pd.Index, count: int
) -> Array | None:
    """Exceedances come in spells, so their dated rows are grouped by year unless told otherwise."""
    if groups is None and (design.threshold is not None or isinstance(model, Pareto)):
        groups = years_of(rows)
    return group_numbers(groups, rows, count)


def _is_ranks(margins: MarginsLike) -> bool:
    if isinstance(margins, str) and margins != "ranks":
        raise ValueError(
            f'margins must be the result of fit_gev or fit_gpd, or "ranks", not {margins!r}.'
        )
    return isinstance(margins, str)


def _maxima(model: Model, maxima: DataLike, design: Design) -> Replicates:
    check_design(model, design, margins=True)
    if not model.positive_data:
        raise ValueError(
            f"margins gives unit Fréchet data, which {type(model).__name__} does not model. "
            "Transform the data to standard normal margins, and omit margins."
        )
    return as_replicates(maxima, design.sites, positive=False, name="maxima")


def _with_influence(surfaces: Surfaces, maxima: Replicates, columns: Positions) -> Surfaces:
    """A GEV that was saved without it gets that of the same fit made again. Tails have a record."""
    if isinstance(surfaces, GpdSurfaces) and not surfaces.kriged:
        return surfaces
    influence = surfaces.influence
    whole = maxima.shape == (len(surfaces.times), len(surfaces.sites)) and is_concrete(maxima)
    if influence is None and whole and surfaces.verdicts and isinstance(surfaces, GevSurfaces):
        again = fit_surfaces(surfaces, np.asarray(maxima)[:, np.argsort(columns)])
        same = np.allclose(again.coefficients, surfaces.coefficients, 1e-4, 1e-5, equal_nan=True)
        influence = again.influence if same else None
    if influence is None:
        raise ValueError(
            "The error of these margins cannot be counted, since they are kriged, or were saved "
            "without it. Call fit_gev or fit_gpd on these data."
        )
    return surfaces.changed(influence=influence)


def _split_fixed(surfaces: Surfaces, fixed: str | Sequence[str]) -> tuple[Sequence[str], set[str]]:
    """The names in `fixed` that belong to the model, and those that belong to the margins."""
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if not isinstance(fixed, list | tuple | set | frozenset):
        return fixed, set()
    held = set(fixed) & set(surfaces.names)
    return [name for name in fixed if name not in held], held


def _free_coefficients(surfaces: Surfaces, columns: Positions, held: set[str]) -> FreeCoefficients:
    names, two_steps = surfaces.names, "or fit in two steps, with joint=False"
    if surfaces.penalty:
        advice = Option("shape_penalty", 0), ", or fit in two steps."
        raise ValueError(Message("A joint fit has no shape penalty: give ", *advice))
    if len(names) > _MOST_JOINT:
        raise ValueError(
            f"The margins' {len(names):,} coefficients are too many to fit jointly. Give them "
            f"formulas, {two_steps}."
        )
    if (absent := ~np.isfinite(surfaces.coefficients)).any():
        raise ValueError(
            f"margins has no value for {listing(np.array(names)[absent])}. "
            f"Drop those sites, give each GEV parameter a formula, {two_steps}."
        )
    chosen = np.flatnonzero([name not in held for name in names])
    if not chosen.size:
        raise ValueError(f"fixed holds every coefficient of margins. Leave one free, {two_steps}.")
    # A change in each predictor that matters, over what the other columns leave of each column.
    scales, spread = [], np.mean(surfaces.values[1])
    factor = spread / (spread + np.mean(abs(surfaces.values[0])))
    units = spread, 1.0 if surfaces.log_scale else spread, 1.0, factor
    for matrix, unit in zip(surfaces.matrices, units, strict=False):
        dense = matrix.toarray().reshape(-1, len(surfaces.sites), matrix.shape[1])
        dense = dense[:, columns].reshape(-1, matrix.shape[1])
        sizes = np.sqrt(np.mean(dense**2, axis=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        gains = np.linalg.norm(np.linalg.pinv(dense / sizes), axis=1) * np.sqrt(len(dense))
        scales.append(unit * np.maximum(gains, 1.0) / sizes)
    return FreeCoefficients(chosen, np.concatenate(scales)[chosen], tuple(names[i] for i in chosen))
