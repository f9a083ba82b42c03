"""The Godambe, or sandwich, covariance H⁻¹ J H⁻¹, and how far it can be trusted."""

from jaxtyping import Array, Float, Scalar

from maxjax.core import array_module, eigh, xp
from maxjax.likelihood import Route
from maxjax.optimise import Mask, Matrix, restrict


def inverse_sensitivity(sensitivity: Matrix, kept: Mask) -> tuple[Matrix, Scalar]:
    """H⁻¹ for the parameters `kept`, with 0 for the others, and whether H is positive definite."""
    matrix = restrict(sensitivity, kept)
    # Equilibrated, since a range in metres and a smoothness differ by many orders of magnitude.
    scale = xp.sqrt(xp.outer(xp.diag(matrix), xp.diag(matrix)))
    sizes, axes = eigh(matrix / scale)
    definite = (sizes[0] > 1e-12) & (xp.diag(matrix) > 0).all()
    return restrict((axes / sizes) @ axes.T / scale, kept, 0.0), definite


def sandwich(
    sensitivity: Matrix, variability: Matrix, replicates: Scalar, kept: Mask
) -> tuple[Matrix, Scalar, Scalar]:
    """H⁻¹ J H⁻¹, tr(J H⁻¹) and whether H is positive definite, for the parameters `kept`."""
    inverse, definite = inverse_sensitivity(sensitivity, kept)
    variability = restrict(variability, kept, 0.0)
    usable = definite & (replicates > kept.sum())
    cov = xp.where(usable & kept & kept[:, None], inverse @ variability @ inverse, xp.nan)
    penalty = xp.where(usable, xp.sum(inverse * variability), xp.nan)
    return (cov + cov.T) / 2, penalty, definite


def degrees_of_freedom(
    root: Float[Array, "quantities groups"], count: Scalar, route: Route
) -> Array:
    """Those of the variance root @ root.T of each quantity, from `count` independent groups.

    With known margins they are count − 1. The groups' contributions through estimated margins have
    a long tail on one side, so the variance is less certain, and moves with the estimate. 1 / df is
    then Satterthwaite's value for the first effect, plus skewness² / count, which is about what
    the Edgeworth expansion of a studentised mean asks for the second. Fewer than 4 would widen
    intervals and cover no more.
    """
    xp = array_module(root, count)
    most = xp.full(len(root), count - 1.0)
    if route in (Route.KNOWN, Route.GIVEN):
        return most
    unit = root / xp.sqrt((root**2).sum(axis=1, keepdims=True) + 1e-300)
    spread = ((unit**4).sum(axis=1) * count - 1) / (2 * xp.maximum(most, 1))
    return xp.minimum(1 / (spread + (unit**3).sum(axis=1) ** 2).clip(1e-300, 1 / 4), most)


def why_no_errors(groups: int, parameters: int, replicates: int) -> str:
    if groups > parameters:
        return "No standard errors: the sensitivity matrix is not positive definite at this point."
    unit, advice = "replicates", "A parametric bootstrap works with fewer."
    if groups < replicates:
        unit, advice = "groups", "Make the groups smaller."
    return (
        f"No standard errors: the variability of {parameters} parameter{'s' * (parameters != 1)} "
        f"needs at least {parameters + 1} {unit}, and the data have {groups}. {advice}"
    )
