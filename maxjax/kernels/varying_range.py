"""A correlation whose range changes from place to place (Paciorek and Schervish, 2006)."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from maxjax.core import (
    Condition,
    Constraint,
    Interval,
    MaxjaxWarning,
    is_concrete,
    listing,
    warn,
)
from maxjax.kernels.base import Correlation, IsotropicCorrelation
from maxjax.kernels.formulas import Expression, covariates_in, evaluate, terms_of
from maxjax.kernels.singular import Singular, Subsets
from maxjax.kernels.wrappers import Anisotropic, Nugget
from maxjax.space import Site, Sites, SitesLike, as_sites, site_label

_FAR = 10
"""Standard deviations between a term's mean and 0, beyond which `range` is poorly determined."""


class VaryingRange(Correlation):
    """A correlation with a local range, after Paciorek and Schervish (2006).

    At each site the range is multiplied by r = exp(Σ coefficient · term). With m² the mean of r₁²
    and r₂², the correlation is (r₁ r₂ / m²)^(p/2) ρ(h / m) in p dimensions. Chords have three.
    The coefficients start at 0, and are named as `"range[elevation]"`.

    Args:
        correlation: ρ. It is isotropic and valid in all dimensions, as the library's are, and may
            be wrapped in `Nugget` or `Anisotropic`.
        sites: the sites, with their covariates. The kernel serves any others that have them too.
        formula: terms in the covariates and the coordinates, such as `"elevation + center(lat)"`.
            It has no intercept: the correlation's own range is that where every term is 0.

    Examples:
        >>> sites = pd.DataFrame({"x": [0.0, 1.0, 2.0], "elevation": [0.0, 0.0, 1.0]})
        >>> kernel = mj.VaryingRange(mj.Exponential(2), sites, "elevation")
        >>> print(mj.replace(kernel, **{"range[elevation]": -1}).matrix(sites)[1].round(2))
        [0.61 1.   0.41]
    """

    correlation: Correlation
    coefficients: tuple[Scalar, ...]
    formula: str = eqx.field(static=True)
    # The name, expression and standard deviation of each term.
    terms: tuple[tuple[str, Expression, float], ...] = eqx.field(static=True)
    lonlat: bool = eqx.field(static=True)
    stationary: ClassVar[bool] = False

    def __init__(self, correlation: Correlation, sites: SitesLike, formula: str) -> None:
        inner = correlation
        while isinstance(inner, Nugget | Anisotropic):
            inner = inner.kernel
        if not isinstance(inner, IsotropicCorrelation):
            raise ValueError(
                "VaryingRange needs an isotropic correlation, such as Exponential, not "
                f"{correlation!r}. Warped takes any kernel, variograms included."
            )
        if not is_concrete(sites := as_sites(sites)):
            raise ValueError("sites cannot be traced here: build the kernel first.")
        terms = {f"range[{name}]": term for name, term in terms_of(formula, sites).items()}
        columns = np.array([_column(name, term, sites) for name, term in terms.items()])
        means, spreads = columns.mean(axis=1), columns.std(axis=1)
        for count, name in enumerate(terms, 1):
            sizes = np.linalg.norm(columns[:count], axis=1, keepdims=True) + 1e-300
            if np.linalg.matrix_rank((columns - means[:, None])[:count] / sizes, 1e-10) < count:
                raise ValueError(
                    f"{name} cannot be estimated: at these sites its term is constant, or follows "
                    "from those before it. Take it out of the formula."
                )
        if (far := abs(means) > _FAR * spreads).any():
            warn(
                f"range is the range where every term is 0, which for "
                f"{listing(np.array(list(terms))[far])} is far from these sites. A fit may not "
                "determine it: put center() around the covariates.",
                MaxjaxWarning,
            )
        self.correlation, self.formula, self.lonlat = correlation, formula, sites.lonlat
        self.coefficients = tuple(np.zeros(()) for _ in terms)  # type: ignore[misc]
        self.terms = tuple(zip(terms, terms.values(), spreads.tolist(), strict=True))

    def __getattr__(self, name: str) -> Any:
        """A coefficient, so that its name can be a step in the path of a parameter."""
        for i, (own, _, _) in enumerate(vars(self).get("terms", ())):
            if own == name:
                return self.coefficients[i]
        raise AttributeError(f"VaryingRange has no attribute {name!r}.")

    def __repr__(self) -> str:
        values = ((name, getattr(self, name)) for name in self.own_fields())
        shown = (f"{n}={v:.6g}" if is_concrete(v) and not np.ndim(v) else n for n, v in values)
        return f"VaryingRange(correlation={self.correlation!r}, {', '.join(shown)})"

    def own_fields(self) -> dict[str, Constraint]:
        """Either sign lowers the correlation of neighbours that differ, as a nugget would."""
        return {name: Interval(unit=1 / spread, mirrored=True) for name, _, spread in self.terms}

    def covariates_read(self) -> set[str]:
        return set().union(*(covariates_in(term) for _, term, _ in self.terms))

    def joint_conditions(self, sites: Sites) -> list[Condition]:
        if sites.lonlat != self.lonlat:
            kind = "longitude and latitude" if self.lonlat else "x and y"
            raise ValueError(f"This VaryingRange was made for sites in {kind}, and these are not.")
        for name, term, _ in self.terms if is_concrete(sites) else ():
            _column(name, term, sites)
        return []

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        return self.correlation.singular_terms(sites, subsets)

    def between(self, a: Site, b: Site) -> Scalar:
        log_factor, a, b = self._rescaled(a, b)
        return jnp.exp(log_factor) * self.correlation.between(a, b)

    def complement(self, a: Site, b: Site) -> Scalar:
        log_factor, a, b = self._rescaled(a, b)
        return jnp.exp(log_factor) * self.correlation.complement(a, b) - jnp.expm1(log_factor)

    def _rescaled(self, a: Site, b: Site) -> tuple[Scalar, Site, Site]:
        """log (r₁ r₂ / m²)^(p/2), and the sites at the distance h / m."""
        values = jnp.array([[evaluate(term, site) for _, term, _ in self.terms] for site in (a, b)])
        first, second = values @ jnp.array(self.coefficients)
        log_cosh = jnp.log1p(2 * jnp.sinh((first - second) / 2) ** 2)
        # The kernel is stationary. Beside large coordinates a short lag would be rounded away.
        lag = (b.coords - a.coords) * jnp.exp(-(first + second + log_cosh) / 2)
        return -len(lag) / 2 * log_cosh, a._replace(coords=0 * lag), b._replace(coords=lag)


def _column(name: str, term: Expression, sites: Sites) -> np.ndarray:
    """A term at each of some concrete sites."""
    values = np.broadcast_to(evaluate(term, sites), len(sites))
    read: list = [sites.covariates[covariate] for covariate in covariates_in(term)]
    if (bad := np.flatnonzero(~np.isfinite([values, *read]).all(axis=0))).size:
        raise ValueError(
            f"The term of {name} is missing or not finite for "
            f"{listing(site_label(sites, i) for i in bad)}. Give a value, or leave them out."
        )
    return values
