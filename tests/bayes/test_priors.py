"""Each of TFP's distributions as a prior: it is used as it stands, or it is refused."""

import jax
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from maxjax.bayes import support
from maxjax.bayes.priors import Recipe, as_priors

KEY, MODEL, DESIGN = (
    jax.random.key(0),
    mj.BrownResnick(mj.PowerVariogram(2.0, 1.0)),
    mj.full([0.0, 1.0]),
)
HALVES = tfd.Categorical(probs=[0.5, 0.5])


def shifted(law, by=3.0):
    return tfd.TransformedDistribution(law, tfb.Shift(by))


ARGUMENTS = {
    "Bates": (3.0, 1.0, 4.0),
    "Beta": (2.0, 3.0),
    "BetaQuotient": (2.0, 3.0, 5.0, 2.0),
    "Cauchy": (2.0, 1.0),
    "Chi": (3.0,),
    "Chi2": (3.0,),
    "ContinuousBernoulli": (1.0,),
    "DoublesidedMaxwell": (5.0, 1.0),
    "ExpGamma": (3.0, 1.0),
    "ExpInverseGamma": (3.0, 9.0),
    "Exponential": (1.0,),
    "ExponentiallyModifiedGaussian": (2.0, 1.0, 1.0),
    "Gamma": (2.0, 1.0),
    "GammaGamma": (2.0, 3.0, 1.0),
    "GeneralizedExtremeValue": (3.0, 1.0, -0.4),
    "GeneralizedNormal": (3.0, 1.0, 1.5),
    "GeneralizedPareto": (2.0, 1.0, -0.3),
    "Gumbel": (3.0, 1.0),
    "HalfCauchy": (2.0, 1.0),
    "HalfNormal": (2.0,),
    "HalfStudentT": (4.0, 2.0, 1.0),
    "Horseshoe": (1.0,),
    "InverseGamma": (3.0, 2.0),
    "InverseGaussian": (2.0, 3.0),
    "JohnsonSU": (-1.0, 2.0, 3.0, 1.0),
    "Kumaraswamy": (2.0, 3.0),
    "LambertWNormal": (3.0, 1.0, 0.2),
    "Laplace": (3.0, 1.0),
    "LogLogistic": (1.0, 0.5),
    "LogNormal": (1.0, 0.5),
    "Logistic": (3.0, 1.0),
    "LogitNormal": (0.5, 1.0),
    "Moyal": (3.0, 1.0),
    "NoncentralChi2": (3.0, 2.0),
    "Normal": (3.0, 1.0),
    "NormalInverseGaussian": (3.0, 1.0, 2.0, 1.0),
    "PERT": (1.0, 2.0, 5.0),
    "Pareto": (3.0, 2.0),
    "RelaxedBernoulli": (2.0, 0.5),
    "SigmoidBeta": (5.0, 2.0),
    "SinhArcsinh": (3.0, 1.0, 0.5, 1.2),
    "StudentT": (4.0, 3.0, 1.0),
    "Triangular": (1.0, 5.0, 2.0),
    "TruncatedCauchy": (2.0, 1.0, 1.0, 9.0),
    "TruncatedNormal": (2.0, 1.0, 1.5, np.inf),
    "TwoPieceNormal": (3.0, 1.0, 1.5),
    "TwoPieceStudentT": (4.0, 3.0, 1.0, 1.5),
    "Uniform": (1.0, 4.0),
    "VonMises": (2.5, 2.0),
    "Weibull": (2.0, 3.0),
    "LambertWDistribution": (tfd.Normal(3.0, 1.0), 3.0, 1.0, 0.2),
    "Mixture": (HALVES, [shifted(tfd.Exponential(1.0))] * 2),
    "MixtureSameFamily": (HALVES, tfd.HalfCauchy([1.0, 2.0], 1.0)),
    "TransformedDistribution": (tfd.Exponential(1.0), tfb.Chain([tfb.Shift(9.0), tfb.Scale(-1.0)])),
}
LAWS = {name: getattr(tfd, name)(*arguments) for name, arguments in ARGUMENTS.items()}
LAWS |= {
    "cut above": tfd.TruncatedNormal(2.0, 1.0, -np.inf, 2.5),
    "overlapping": tfd.Mixture(HALVES, [tfd.Exponential(1.0), shifted(tfd.Exponential(1.0))]),
    "apart": tfd.Mixture(HALVES, [tfd.Uniform(1.0, 2.0), shifted(tfd.Gamma(2.0, 1.0), 5.0)]),
    "two boxes": tfd.MixtureSameFamily(HALVES, tfd.Uniform([1.0, 8.0], [2.0, 9.0])),
    "far apart": tfd.MixtureSameFamily(HALVES, tfd.Normal([2.0, 30.0], 0.1)),
}
# The second is refused as the truncated Cauchy below is, but takes minutes to compile.
REFUSED = ["Bates", "BetaQuotient"]
USABLE = [name for name in LAWS if name not in REFUSED]


def uninformed(prior, **options):
    """The posterior when no two sites are observed together, and its distance from the prior."""
    z = np.array([[1.0, np.nan], [np.nan, 2.0]])
    found = mj.posterior(KEY, MODEL, z, DESIGN, {"range": prior}, progress=False, **options)
    draws = np.asarray(Recipe(prior).build().sample(4000, KEY))
    levels = np.linspace(0.02, 0.98, 49)
    below = found.samples["range"][:, None] < np.quantile(draws[draws > 0], levels)
    return found, abs(found.weights @ below - levels).max()


@pytest.mark.parametrize("name", USABLE)
def test_the_density_has_all_its_mass_within_the_ends_and_none_beyond(name):
    x = np.sinh(np.linspace(-9, 9, 40_000))

    @jax.jit
    def look(x):
        law = Recipe(LAWS[name]).build()
        return support.ends(law), support.log_density(law, x)

    (low, high), logs = jax.device_get(look(x))
    assert np.trapezoid(np.exp(logs), x) == pytest.approx(1, abs=0.005)
    assert (logs[(x < low) | (x > high)] == -np.inf).all() and low < high


@pytest.mark.slow
@pytest.mark.parametrize("name", USABLE)
def test_with_no_information_the_posterior_is_the_prior(name):
    found, distance = uninformed(LAWS[name])
    assert distance < 0.08 and found.reliable


@pytest.mark.slow
def test_nuts_keeps_the_one_end_of_a_truncated_normal():
    found, distance = uninformed(LAWS["TruncatedNormal"], method="nuts", draws=1000)
    assert distance < 0.06 and found.divergences == 0


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (shifted(tfd.Poisson(3.0)), "continuous.*Poisson is not"),
        (tfd.Mixture(HALVES, [tfd.Exponential(1.0), tfd.Deterministic(2.0)]), "Deterministic"),
        (tfd.Empirical([1.0, 2.0]), "must be continuous"),
        (tfd.TransformedDistribution(tfd.Uniform(-1.0, 2.0), tfb.Square()), "no density"),
        (tfd.TruncatedCauchy(2.0, 1.0, 1.0, np.inf), "no density"),
        (LAWS["Bates"], "cannot be used"),
    ],
)
def test_a_prior_that_would_mislead_is_refused(prior, message):
    with pytest.raises(ValueError, match=f"prior of range.*{message}"):
        as_priors(MODEL, DESIGN.sites, {"range": prior})
