"""From a user's model, data, design and margins to their likelihood, with checks."""

from collections.abc import Hashable, Sequence
from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Int, PyTree, Scalar

from maxjax.compute import compiled
from maxjax.core import HasModel, Message, Option, is_concrete, listing
from maxjax.likelihood.scores import FreeCoefficients, Likelihood, Route
from maxjax.likelihood.terms import Replicates, check_design, checked, total
from maxjax.margins import (
    GevSurfaces,
    Margins,
    Ranks,
    Transform,
    fit_surfaces,
    surfaces_of,
)
from maxjax.models import Model, as_model
from maxjax.optimise import Free
from maxjax.space import DataLike, Design, Sites, as_replicates, is_labelled, positions, unlabelled

MarginsLike: TypeAlias = Margins | Literal["ranks"] | None
Labels: TypeAlias = pd.Series | pd.Index | Sequence[Hashable] | ArrayLike | None
Positions = Int[np.ndarray, "some"]

_MOST_JOINT = 5000
_total = compiled(total)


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
        margins: if `z` holds the maxima themselves, their GEV margins or `"ranks"`. The density
            is then that of the maxima, or that of their unit Fréchet ranks.

    Returns:
        A scalar.

    Example:
        >>> design = mj.pairwise([0.0, 1.0])
        >>> print(f"{mj.log_likelihood(mj.Logistic(1.0), [[1.0, 1.0]], design):.3f}")
        -2.000
    """
    model = as_model(model)
    if margins is None:
        return _total(model, checked(model, z, design), unlabelled(design))
    maxima = _maxima(model, z, design)
    if _is_ranks(margins):
        return _total(model, maxima, unlabelled(design), Ranks())
    surfaces = surfaces_of(margins)
    transform = surfaces.transform(columns_of(surfaces, z, design.sites))
    return _total(model, maxima, unlabelled(design), transform)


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
    if joint and (margins is None or _is_ranks(margins)):
        raise ValueError("joint=True needs margins from fit_gev, whose coefficients it estimates.")
    if margins is None:
        data = checked(model, z, design)
        codes = _group_numbers(groups, z, len(data))
        return Likelihood(Free(model, fixed), data, unlabelled(design), groups=codes)
    maxima, sites = _maxima(model, z, design), design.sites
    codes, coefficients = _group_numbers(groups, z, len(maxima)), None
    transform: Transform = Ranks()
    if isinstance(margins, str) and _is_ranks(margins):
        route, frechet = Route.RANKS, transform.standardise(maxima)[0]
    else:
        surfaces = surfaces_of(margins)
        columns, influence = columns_of(surfaces, z, sites), None
        if not surfaces.replicates and not joint:
            route = Route.GIVEN
        elif joint or (joint is None and not surfaces.penalty):
            route, (fixed, held) = Route.JOINT, _split_fixed(surfaces, fixed)
            coefficients = _free_coefficients(surfaces, columns, held)
        else:
            route, influence = Route.TWO_STEPS, _influence(surfaces, z, maxima, columns)
            if codes is not None:
                codes = jnp.append(codes, np.arange(len(codes), influence.shape[1]))
        transform = surfaces.transform(columns, influence)
        if is_concrete(maxima):
            table = pd.DataFrame(maxima, rows_of(z, len(maxima)), surfaces.sites.index[columns])
            frechet = margins.to_frechet(table).to_numpy()  # type: ignore[union-attr]
        else:
            frechet = standardised(transform, maxima)
    return Likelihood(
        Free(model, fixed),
        frechet,
        unlabelled(design),
        transform,
        maxima,
        coefficients,
        codes,
        route,
    )


@compiled
def standardised(margins: Transform, maxima: Replicates) -> Replicates:
    """Maxima on the unit Fréchet scale. One outside the support is infinite, and so bad."""
    z, log_jacobian = margins.standardise(maxima)
    return z if log_jacobian is None else jnp.where(jnp.isfinite(log_jacobian), z, jnp.inf)


def rows_of(data: DataLike, count: int) -> pd.Index:
    return data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(count)


def columns_of(surfaces: GevSurfaces, maxima: DataLike, sites: Sites) -> Positions:
    """Where each of the sites stands among the margins' own."""
    names = sites.names
    if isinstance(maxima, pd.DataFrame) and names is None and is_labelled(maxima.columns):
        names = tuple(maxima.columns)
    columns, times = surfaces.columns(names), surfaces.times.index
    rows = rows_of(maxima, len(maxima) if np.ndim(maxima) == 2 else 1)  # type: ignore[arg-type]
    same = rows.map(str).equals(times.map(str)) if is_labelled(rows) else len(rows) == len(times)
    if len(columns) != len(sites) or not (same or surfaces.stationary):
        what = "sites" if len(columns) != len(sites) else "rows"
        raise ValueError(
            f"margins must be fitted to the same {what} "
            "as these maxima. Call fit_gev on them first."
        )
    return columns


def _is_ranks(margins: MarginsLike) -> bool:
    if isinstance(margins, str) and margins != "ranks":
        raise ValueError(f'margins must be the result of fit_gev, or "ranks", not {margins!r}.')
    return isinstance(margins, str)


def _maxima(model: Model, maxima: DataLike, design: Design) -> Replicates:
    check_design(model, design)
    if not model.positive_data:
        raise ValueError(
            f"margins gives unit Fréchet data, which {type(model).__name__} does not model. "
            "Transform the data to standard normal margins, and omit margins."
        )
    return as_replicates(maxima, design.sites, positive=False, name="maxima")


def _group_numbers(groups: Labels, data: DataLike, count: int) -> Int[Array, "rows"] | None:
    """A Series meets labelled rows by label, and anything else meets them by position."""
    if groups is None:
        return None
    rows = rows_of(data, count)
    labels: PyTree = groups
    named = isinstance(labels, pd.Series) and is_labelled(labels.index) and is_labelled(rows)
    if named and not labels.index.equals(rows):
        groups = labels.iloc[positions(rows, labels.index, "groups has no label for the rows")]
    if not hasattr(groups, "__len__") or isinstance(groups, str) or len(groups) != count:
        raise ValueError(f"groups must hold a label for each of the {count} rows of the data.")
    if not is_concrete(groups):
        return jnp.unique(jnp.asarray(groups), return_inverse=True, size=count)[1]
    codes = pd.factorize(pd.Series(groups.tolist() if hasattr(groups, "tolist") else groups))[0]
    if (codes < 0).any():
        raise ValueError(f"groups has no label for the rows {listing(rows[codes < 0])}.")
    return codes


def _influence(
    surfaces: GevSurfaces, data: DataLike, maxima: Replicates, columns: Positions
) -> np.ndarray:
    """What each row of the data, and then each other row of the margins, adds to their error."""
    influence, rows = surfaces.influence, rows_of(data, len(maxima))
    whole = maxima.shape == (len(surfaces.times), len(surfaces.sites)) and is_concrete(maxima)
    if influence is None and whole and surfaces.verdicts:
        again = fit_surfaces(surfaces, np.asarray(maxima)[:, np.argsort(columns)])
        same = np.allclose(again.coefficients, surfaces.coefficients, 1e-4, 1e-5, equal_nan=True)
        influence = again.influence if same else None
    if influence is None:
        raise ValueError(
            "The error of these margins cannot be counted, since they are kriged, or were saved "
            "without it. Call fit_gev on these maxima."
        )
    own = influence.columns
    if not (is_labelled(rows) and is_labelled(own)) or rows.map(str).equals(own.map(str)):
        if len(rows) == len(own):
            return influence.to_numpy()
    elif rows.is_unique and own.is_unique:
        every = rows.map(str).append(own.map(str)).unique()
        return (
            influence.set_axis(own.map(str), axis=1)
            .reindex(columns=every, fill_value=0.0)
            .to_numpy()
        )
    raise ValueError(
        f"margins were fitted to {len(own)} rows, which cannot be matched to these {len(rows)}. "
        "Fit them to the same rows, or give each row of both tables a label of its own."
    )


def _split_fixed(
    surfaces: GevSurfaces, fixed: str | Sequence[str]
) -> tuple[Sequence[str], set[str]]:
    """The names in `fixed` that belong to the model, and those that belong to the margins."""
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if not isinstance(fixed, list | tuple | set | frozenset):
        return fixed, set()
    held = set(fixed) & set(surfaces.names)
    return [name for name in fixed if name not in held], held


def _free_coefficients(
    surfaces: GevSurfaces, columns: Positions, held: set[str]
) -> FreeCoefficients:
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
    # A GEV scale, or 1 for the shape, over what the other columns leave of each column.
    scales, spread = [], np.mean(surfaces.values[1])
    for matrix, unit in zip(surfaces.matrices, (spread, spread, 1.0), strict=True):
        dense = matrix.toarray().reshape(-1, len(surfaces.sites), matrix.shape[1])
        dense = dense[:, columns].reshape(-1, matrix.shape[1])
        sizes = np.sqrt(np.mean(dense**2, axis=0))
        sizes = np.where(sizes > 0, sizes, 1.0)
        gains = np.linalg.norm(np.linalg.pinv(dense / sizes), axis=1) * np.sqrt(len(dense))
        scales.append(unit * np.maximum(gains, 1.0) / sizes)
    return FreeCoefficients(chosen, np.concatenate(scales)[chosen], tuple(names[i] for i in chosen))
