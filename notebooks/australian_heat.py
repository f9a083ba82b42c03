# %% [markdown]
# # Every hot day: threshold exceedances in Australia
#
# How far does extreme heat reach, and does it reach as far when it is rarer?
#
# The data are daily maximum temperatures at 72 grid points, in the summers of 1957–2014. They come
# from the R package sdfExtreme by Jordan Richards, which draws on HadGHCND (Caesar et al., 2006).
# Each site's values have already been put on one scale, so their ranks serve as margins. The last
# part fits margins in real units, to rain.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

series, sites = mj.datasets.australian_heat()
if QUICK:
    series, sites = series.iloc[:, ::5], sites[::5]
series.shape

# %% [markdown]
# ## Two kinds of dependence
#
# In a max-stable process, two sites share the same part of their extreme days however rare those
# are. In its inverse that part falls to 0. Both take the same censored design. Hot days come in
# spells, so the errors take summers as independent, and not days.

# %%
design = mj.censored(mj.pairwise(sites), 0.98)
model = mj.BrownResnick(mj.PowerVariogram(300.0, 1.5))
fits = {
    name: mj.fit(process, series, design, margins="ranks", progress=False)
    for name, process in {"Max-stable": model, "Inverted": mj.Inverted(model)}.items()
}
fits["Max-stable"].summary()

# %%
mj.compare(fits).round(1)

# %% [markdown]
# χ is the share of one site's days above a threshold that another site has too. η is 1 in the limit
# for a max-stable process, and a constant below 1 for its inverse. Both models match the data at
# the threshold. Above it, the data fall between them.

# %%
mj.plot.tail_dependence(series, sites, fits, threshold=0.98)
plt.show()

# %% [markdown]
# ## What the choice means for a risk
#
# Three sites all pass their 20-year levels on one day. How many years go by between such days?
# The two models differ by far more than their intervals, so a study should report both.

# %%
three = sites.index[[0, 1, 4]]


def years_between(model, _, days=90.25):
    return 1 / (days * mj.joint_exceedance(model, sites, period=20 * days, among=three))


table = pd.concat({name: mj.delta_method(fit, years_between) for name, fit in fits.items()})
table.droplevel(1).round()

# %% [markdown]
# ## A map that is not stationary
#
# One range for the whole region is too simple. `Warped` lets the fit deform the map.

# %%
warped = mj.BrownResnick(mj.Warped(model.variogram, sites, knots=4 if QUICK else 18))
fits["Warped"] = mj.fit(warped, series, design, margins="ranks", progress=False)
mj.compare(fits).round(1)

# %%
mj.plot.deformation(fits["Warped"])
plt.show()

# %% [markdown]
# ## Margins in real units
#
# These are the daily totals of rain at 64 gauges in Colorado, April to October of 1990–2019, from
# the R package evgam by Ben Youngman. Above a good threshold the mean excess is a straight line,
# and the shape no longer changes.

# %%
rain, gauges = mj.datasets.colorado_rain()
figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
mj.plot.mean_excess(rain, ax=panels[0])
mj.plot.shape_stability(rain, ax=panels[1])
plt.show()

# %% [markdown]
# The gauges whose names start with USS report in steps of 2.54 mm. That would lower the shape, and
# `fit_gpd` would flag them. So we spread their wet days over one step.

# %%
steps = 2.54 * gauges.index.str.startswith("USS")
rain += (rain > 0) * steps * np.random.default_rng(0).uniform(-0.5, 0.5, rain.shape)
margins = mj.fit_gpd(rain, gauges, threshold=0.98, shape="1")
margins.summary()

# %%
figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
mj.plot.qq_margins(margins, rain, ax=panels[0])
mj.plot.return_level_curve(margins, gauges.index[0], rain, ax=panels[1])
mj.plot.return_levels(margins, 100, ax=panels[2])
plt.show()

# %% [markdown]
# With `margins=margins` in place of `"ranks"`, a fit brings them to the risk functions. Levels are
# then in millimetres, and periods in years.
