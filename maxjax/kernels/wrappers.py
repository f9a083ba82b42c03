"""Kernels that change another kernel, and are of its kind: a correlation or a variogram."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from maxjax.core import Constraint, Entry, Interval, bounded, entries, positive, real, with_fields
from maxjax.kernels.base import Correlation, Kernel, Wrapper, is_kind, over_pairs, same_site
from maxjax.kernels.orientation import Oriented
from maxjax.kernels.singular import Singular, Subsets
from maxjax.space import Site, Sites


class Nugget(Wrapper):
    """A kernel with white noise added: between distinct sites, (1 − nugget) ρ, or γ + nugget.

    For a correlation the nugget is a share, so it is at most 1.

    Args:
        kernel: a correlation or a variogram. The result is of the same kind.
        nugget: from 0 up.

    Examples:
        >>> kernel = mj.Nugget(mj.PowerVariogram(2, 1), nugget=0.1)
        >>> sites = mj.Sites([0.0, 3.0])
        >>> print(f"{kernel.between(sites.site(0), sites.site(1)):.3f}")
        1.600
    """

    nugget: Scalar = bounded(0, math.inf, closed="low")

    def field_constraint(self, name: str, declared: Constraint) -> Constraint:
        return Interval(0.0, 1.0, True, True) if is_kind(self, Correlation) else declared

    def between(self, a: Site, b: Site) -> Scalar:
        value, nugget = self.kernel.between(a, b), self._between(a, b)
        return (1 - nugget) * value if is_kind(self, Correlation) else value + nugget

    def complement(self, a: Site, b: Site) -> Scalar:
        nugget = self._between(a, b)
        return nugget + (1 - nugget) * self.kernel.complement(a, b)

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        found = self.kernel.singular_terms(sites, subsets)
        return [Singular((self.nugget == 0) & terms, reason) for terms, reason in found]

    def _between(self, a: Site, b: Site) -> Scalar:
        return jnp.where(same_site(a, b), 0.0, self.nugget)


class Anisotropic(Wrapper, Oriented):
    """A kernel at the distance √(hᵀAh), with A = R(angle) diag(1, ratio) R(angle)ᵀ.

    The kernel keeps its range along `angle`, in radians counter-clockwise from x or east. Across
    it, the range is divided by √ratio. In further dimensions A is extended by 1.

    For longitude and latitude, h is the chord, in the east–north–up frame at `origin`. That is
    the middle of the sites unless it is given, and a fitted model keeps the one that it used.

    Args:
        kernel: a correlation or a variogram. The result is of the same kind.
        ratio: above 0. 1 is isotropic.
        angle: in radians.
        origin: a longitude and a latitude, in degrees.

    Examples:
        >>> kernel = mj.Anisotropic(mj.PowerVariogram(1, 1), ratio=4, angle=0)
        >>> print(kernel.matrix([[0, 0], [1, 0], [0, 1]])[0])
        [0. 1. 2.]
    """

    ratio: Scalar = positive()
    angle: Scalar = real()

    def between(self, a: Site, b: Site) -> Scalar:
        return self.kernel.between(*self.stretched(a, b))

    def complement(self, a: Site, b: Site) -> Scalar:
        return self.kernel.complement(*self.stretched(a, b))

    def stretched(self, a: Site, b: Site) -> tuple[Site, Site]:
        if len(a.coords) < 2:
            raise ValueError("Anisotropic needs sites on a plane, and these are on a line.")
        axes = self._axes(a)
        across = jnp.cos(self.angle) * axes[1] - jnp.sin(self.angle) * axes[0]

        def stretch(vector: Array) -> Array:
            return vector + (jnp.sqrt(self.ratio) - 1) * jnp.sum(vector * across) * across

        # Stretched one by one, two copies of a site could be rounded apart.
        middle, half = stretch((a.coords + b.coords) / 2), stretch((a.coords - b.coords) / 2)
        return a._replace(coords=middle + half), b._replace(coords=middle - half)

    def canonical_form(self, free: frozenset[str], sites: Sites) -> "Anisotropic":
        """With its origin pinned, and its angle as small as the free parameters allow.

        A quarter turn inverts the ratio and rescales every length. On the sphere it leaves the
        vertical part of a chord unscaled, so there the turned kernel is close, not the same.
        """
        turned = self._turned(free, sites) if "angle" in free else self
        return Oriented.canonical_form(turned, free, sites)

    def _turned(self, free: frozenset[str], sites: Sites) -> "Anisotropic":
        lengths = [entry for entry in entries(self.kernel) if entry.interval.distance]
        needed = {"ratio", *(".".join(("kernel", *entry.field.path)) for entry in lengths)}
        planar = sites.lonlat or sites.coords.shape[1] == 2
        scales = planar and needed <= free and _has_no_other_length(self.kernel, lengths, sites)
        period = jnp.where(scales, jnp.pi / 2, jnp.pi)
        turns = jnp.ceil(self.angle / period - 0.5)
        shrink = jnp.where(scales & (turns % 2 == 1), 1 / self.ratio, 1.0)
        kernel = _rescaled(self.kernel, lengths, jnp.sqrt(shrink))
        changed = kernel, self.ratio * shrink**2, self.angle - turns * period
        return eqx.tree_at(lambda old: (old.kernel, old.ratio, old.angle), self, changed)


def _rescaled(kernel: Kernel, lengths: list[Entry], factor: float | Array) -> Kernel:
    """The kernel for coordinates that are multiplied by `factor`."""
    for entry in lengths:
        kernel = entry.put(kernel, entry.get(kernel) * factor**entry.interval.distance)
    return kernel


def _has_no_other_length(kernel: Kernel, lengths: list[Entry], sites: Sites) -> Bool[Array, ""]:
    """Whether doubling the sites and `lengths` changes nothing. A user's kernel may hide one."""
    kernel, some = jax.lax.stop_gradient(kernel), jnp.arange(0, len(sites), len(sites) // 8 + 1)
    doubled, wider = _rescaled(kernel, lengths, 2.0), with_fields(sites, coords=2 * sites.coords)
    before = over_pairs(kernel.between, sites, some, some + 1)
    after = over_pairs(doubled.between, wider, some, some + 1)
    return jnp.allclose(after, before, rtol=1e-9, atol=0)
