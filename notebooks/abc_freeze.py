# %% [markdown]
# # ABC for hard freezes around northern Texas
#
# How much of the Texas High Plains falls below a given temperature in one winter? This follows
# section 5 of Erhardt and Smith (2012): fit the margins, find the posterior of the spatial
# dependence by approximate Bayesian computation, and simulate the exposed area from it.
#
# They used October minima and counties' cotton acreage. Here the data are winter minima from the
# US Historical Climatology Network, 1912–2010, by way of the R package SpatialExtremes by Mathieu
# Ribatet, and the exposure is land area. So the method is theirs, and the numbers are not.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

minima, sites = mj.datasets.ushcn_temperature(minima=True)
sites = sites[sites["lon"].between(-106, -96) & sites["lat"].between(30, 38)]
minima = minima[sites.index]
print(f"{len(minima)} winters at {len(sites)} stations, with {minima.isna().sum().sum()} gaps")

# %% [markdown]
# ## Margins
#
# Each station has its own GEV location and scale, and all share a shape. Between the stations the
# first two are kriged, here to cells of half a degree over the High Plains.

# %%
margins = mj.fit_gev(minima, sites, shape="1", minima=True)
z = margins.to_frechet(minima)

lon, lat = np.meshgrid(np.arange(-102.75, -100, 0.5), np.arange(32.25, 36.5, 0.5))
cells = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})
cells["area"] = (0.5 * 111.2) ** 2 * np.cos(np.radians(cells["lat"])) / 1000
cell_margins = margins.at(cells)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mj.plot.return_levels(margins, 10, ax=left)
left.plot(cells["lon"], cells["lat"], "+", color="grey", markersize=4)
mj.plot.qq_margins(margins, minima, ax=right)
plt.show()

# %% [markdown]
# ## Dependence, by ABC
#
# The model is Schlather's, with a Matérn correlation. The summary is the extremal coefficient of
# every triplet of stations, averaged in 100 clusters of similar triangles, once each station is
# rescaled so that 1 / z has mean 1. Simulated data get the gaps of the real ones. The paper kept
# 200 of a million draws; the adaptive sampler spends its second stage near the first one's answer,
# and so needs far fewer.

# %%
model = mj.Schlather(mj.Matern(range=500.0, smoothness=1.0))
priors = {"range": tfd.Uniform(0.0, 3000.0), "smoothness": tfd.Uniform(0.0, 3.0)}
draws, keep = (500, 50) if QUICK else (15_000, 200)
posterior = mj.abc.adaptive(
    jax.random.key(0), model, z, sites, priors, draws=draws, keep=keep, progress=False
)
posterior.summary()

# %% [markdown]
# Range and smoothness trade off along a ridge. Beside the ABC posterior is the one from the Vecchia
# likelihood, which takes seconds. It is much narrower, since it uses all that each group of
# neighbours says, and not only their extremal coefficient. It also falls faster at short distances:
# the nearest stations differ more than a smooth field allows, so a nugget would be worth trying.

# %%
design = mj.vecchia(sites, order=2 if QUICK else 3)
vecchia = mj.posterior(
    jax.random.key(1), model, minima, design, priors, margins=margins, progress=False
)

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
mj.plot.posterior(posterior, ax=axes[0])
distances = np.linspace(0, 1000, 51)
mj.plot.posterior_band(posterior, "correlation", distances, label="ABC", ax=axes[1])
mj.plot.posterior_band(vecchia, "correlation", distances, label="Vecchia", color="C1", ax=axes[1])
mj.plot.extremal_coefficients(z, sites, bins=10, ax=axes[2])
mj.plot.posterior_band(posterior, distances=distances, label="ABC", ax=axes[2])
plt.show()

# %% [markdown]
# ## Freeze exposure
#
# Each simulated winter takes its parameters from the posterior. A cell is exposed if the minimum
# at its centre falls below the threshold. The margins are taken as known.

# %%
options = {"weights": "area", "posterior": posterior, "n": 1000 if QUICK else 10_000}
exposures = {
    f"Below {level} °F": mj.exposure(
        jax.random.key(2), posterior.model, cells, cell_margins, levels=level, **options
    )
    for level in (5, 0, -5)
}
pd.DataFrame(
    {
        label: {
            "Mean (1000 km²)": result.mean,
            "95% quantile (1000 km²)": result.quantile(0.95),
            "P(under a tenth)": 1 - result.exceedance(0.1 * result.total),
            "P(over nine tenths)": result.exceedance(0.9 * result.total),
        }
        for label, result in exposures.items()
    }
).round(2)

# %% [markdown]
# Many winters fall between all and nothing, which is what lets an insurer spread this risk over
# the region.

# %%
mj.plot.exposure(exposures, label=f"Area exposed, of {cells['area'].sum():.0f} (1000 km²)")
plt.show()
