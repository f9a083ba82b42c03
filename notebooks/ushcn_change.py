# %% [markdown]
# # Has US summer heat become likelier, and how far does it reach?
#
# The data are summer maxima of temperature at 424 stations of the US Historical Climatology
# Network, 1911–2010, from the R package SpatialExtremes by Mathieu Ribatet.

# %%
import os
import warnings

import jax
import matplotlib.pyplot as plt
import pandas as pd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

maxima, sites = mj.datasets.ushcn_temperature()
if QUICK:
    maxima, sites = maxima.iloc[:, ::12], sites[::12]
sites["region"] = pd.cut(sites["lon"], [-125, -104, -90, -60], labels=["West", "Plains", "East"])
regions = dict(list(sites.groupby("region", observed=True)))

anomalies = (maxima - maxima.mean()).T.groupby(sites["region"], observed=True).mean().T
anomalies.rolling(9, center=True).mean().plot(ylabel="9-year mean anomaly (°F)", figsize=(8, 3.5))
plt.show()

# %% [markdown]
# ## A shared trend
#
# The Dust Bowl of the 1930s stands out, and no straight line describes the century. So we ask about
# 1960–2010. Each station has its own location and scale. The stations of a region share a shape and
# a trend. The year stands in for the climate here; a study would give global temperature as
# `covariates`.
#
# The event is the heat that comes once in 20 summers in the climate of 2010.

# %%
recent, climates = maxima.loc[1960:], ({"year": 2010}, {"year": 1960})
pooled = {
    name: mj.fit_gev(recent[own.index], own, loc="0 + site + center(year)", shape="1")
    for name, own in regions.items()
}
changes = pd.concat({name: mj.attribution(m, *climates, period=20) for name, m in pooled.items()})
changes.groupby(level=0).median().round(2)

# %% [markdown]
# These are medians over each region's stations. The intervals allow for stations that are hot in
# the same summers. Such heat became about twice as likely in the West, and half as likely on the
# Plains. In every region the interval holds 1, so these 51 summers do not prove a change.
#
# A tool for one site would fit a trend to each station alone. Its intervals are about twice as
# wide, and some of its ratios are infinite. We silence the warnings that name those stations.

# %%
with warnings.catch_warnings(action="ignore", category=mj.MarginsWarning):
    alone = mj.fit_gev(recent, sites, loc="0 + site + site:center(year)")
    singly = mj.attribution(alone, *climates, period=20)
widths = pd.DataFrame(
    {
        name: table["intensity_change_upper"] - table["intensity_change_lower"]
        for name, table in {"One station": singly, "Pooled": changes.droplevel(0)}.items()
    }
)
widths.groupby(sites["region"], observed=True).median().round(1).rename_axis("Width (°F)")

# %% [markdown]
# ## How far a hot summer reaches
#
# First a stationary model of the whole century. Each map shows a station's mean extremal
# coefficient θ with its neighbours: 1 if they always agree, and 2 if they are independent. The
# temperatures are whole degrees, and the nugget takes up that rounding.

# %%
margins = mj.fit_gev(maxima, sites, shape="1")
design = mj.pairwise(sites, cutoff=1000 if QUICK else 600)
power = mj.PowerVariogram(300.0, 1.0)


def fitted(kernel):
    model = mj.BrownResnick(mj.Nugget(kernel, 0.1))
    return mj.fit(model, maxima, design, margins=margins, joint=False, progress=False)


fits = {"Stationary": fitted(power)}
figure, panels = plt.subplots(3, 1, figsize=(7, 10), layout="constrained")
mj.plot.local_dependence(maxima, sites, fits["Stationary"], ax=panels)
plt.show()

# %% [markdown]
# The differences come in broad patches, so we let the fit deform the map.

# %%
fits["Warped"] = fitted(mj.Warped(power, sites, knots=4 if QUICK else 12))
mj.compare(fits).round(1)

# %%
mj.plot.deformation(fits["Warped"], ax=plt.subplots(figsize=(8, 5), layout="constrained")[1])
plt.show()

# %% [markdown]
# Large cells mean a short reach: heat is local in the western mountains, and wide in the Midwest.
# Here is the chance that a place 300 km north of a city has its 20-year heat in the same summer.

# %%
cities = {"Salt Lake City": (-111.9, 40.8), "Kansas City": (-94.6, 39.1), "Atlanta": (-84.4, 33.7)}


def together(model, margins):
    pairs = {
        city: pd.DataFrame({"lon": lon, "lat": [lat, lat + 2.7]})
        for city, (lon, lat) in cities.items()
    }
    return {city: 20 * mj.joint_exceedance(model, pair, period=20) for city, pair in pairs.items()}


pd.concat({name: mj.delta_method(fit, together) for name, fit in fits.items()}).round(2)
