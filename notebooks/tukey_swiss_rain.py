# %% [markdown]
# # The Tukey process on the Swiss rain
#
# Table 2 and Figure 3 of Xu and Genton (2016), *Tukey max-stable processes for spatial extremes*:
# five models, fitted to all pairs of 79 gauges. The data are summer maxima of daily rain,
# 1962–2008, from the R package SpatialExtremes by Mathieu Ribatet.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

maxima, sites = mj.datasets.swiss_rain()
if QUICK:
    maxima, sites = maxima.iloc[:, :12], sites.iloc[:12]

# %% [markdown]
# ## Margins
#
# The paper's margins are the trend surfaces that SpatialExtremes finds. Its optimiser stops a
# little short of the maximum that `mj.fit_gev` reaches, and likelihoods can be compared only on the
# same data, so here are its coefficients.

# %%
x, y = sites["x"], sites["y"]
loc = 22.33464 + 0.06859606 * x - 0.1726690 * y
scale = 6.513623 + 0.02316046 * x - 0.05139960 * y
shape = 0.1403694
z = (1 + shape * (maxima - loc) / scale) ** (1 / shape)

# %% [markdown]
# ## Table 2
#
# As in the paper, the Matérn range is fixed at 700 km, the Tukey process is fitted on each side of
# a = 0, and CLIC uses the sensitivity of SpatialExtremes.

# %%
matern, design = mj.Matern(range=700, smoothness=0.5), mj.pairwise(sites)
options = {"sensitivity": "outer", "progress": False}
tukey = {"fixed": "range", "starts": 1, **options}
fits = {
    "Tukey, a > 0": mj.fit(mj.Tukey(matern, 0.5, 1), z, design, bounds={"a": (0, None)}, **tukey),
    "Tukey, a < 0": mj.fit(mj.Tukey(matern, -2, 8), z, design, bounds={"a": (None, 0)}, **tukey),
    "Geometric Gaussian": mj.fit(
        mj.GeometricGaussian(matern, 5), z, design, fixed="range", **options
    ),
    "Extremal-t": mj.fit(mj.ExtremalT(matern, 3), z, design, fixed="range", **options),
    "Brown–Resnick": mj.fit(mj.BrownResnick(mj.PowerVariogram(10, 1)), z, design, **options),
}

# %%
published = {
    "Tukey, a > 0": ({"a": 0.73, "b": 1.07, "smoothness": 0.39}, -600_626.5, 1_201_947),
    "Tukey, a < 0": ({"a": -2.22, "b": 10.20, "smoothness": 0.34}, -600_595.8, 1_201_884),
    "Geometric Gaussian": ({"variance": 10.89, "smoothness": 0.33}, -601_663.5, 1_203_943),
    "Extremal-t": ({"df": 6.43, "smoothness": 0.28}, -600_689.5, 1_201_997),
    "Brown–Resnick": ({"range": 20.65, "smoothness": 0.66}, -601_660.3, 1_203_938),
}


def row(values, log_likelihood, clic):
    return {name: f"{value:.2f}" for name, value in values.items()} | {
        "log-likelihood": f"{log_likelihood:,.1f}",
        "CLIC": f"{clic:,.0f}",
    }


rows = {}
for name, fit in fits.items():
    rows[name, "maxjax"] = row(fit.params, fit.log_likelihood, fit.clic)
    rows[name, "published"] = row(*published[name])
columns = ["a", "b", "df", "variance", "range", "smoothness", "log-likelihood", "CLIC"]
pd.DataFrame(rows).T[columns].fillna("")

# %% [markdown]
# Tukey's likelihood leaves out tied pairs. The rows can be compared because there are none:

# %%
{name: (fit.status.label, int(fit.n_left_out)) for name, fit in fits.items()}

# %% [markdown]
# ## Figure 3
#
# The gauges, and the fitted extremal coefficients over the F-madogram's, from ranks. The five
# curves are hard to tell apart, as in the paper, although the likelihoods differ by a thousand.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mj.plot.sites(sites, units="km", ax=left)

pairs = mj.empirical_coefficients(mj.rank_frechet(maxima), sites)
right.scatter(pairs["distance"], pairs["coefficient"], s=4, color="0.75", label="Pairs of gauges")
distances = np.linspace(0.01, pairs["distance"].max() ** 0.5, 40) ** 2
styles = zip(
    ["#D55E00", "#0072B2", "#009E73", "#CC79A7", "black"], ["-", "--", "-.", "-", ":"], strict=True
)
for (name, fit), (colour, dashes) in zip(fits.items(), styles, strict=True):
    curve = [fit.model.extremal_coefficient([0.0, h]) for h in distances]
    right.plot(distances, curve, dashes, color=colour, label=name)
right.set(xlabel="Distance (km)", ylabel="Extremal coefficient θ")
right.legend(loc="lower right")
plt.show()
