# %% [markdown]
# # Quick start: from files to a map and a probability
#
# How much rain falls in a day, once in a hundred summers, around Zürich? And how likely are
# several places to have an extreme summer together?
#
# The data are summer maxima of daily rain at 79 gauges, 1962–2008, from the R package
# SpatialExtremes by Mathieu Ribatet. We write them to two CSV files, to start where you would.

# %%
import os
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

with tempfile.TemporaryDirectory() as folder:
    paths = Path(folder, "maxima.csv"), Path(folder, "sites.csv")
    for table, path in zip(mj.datasets.swiss_rain(), paths, strict=True):
        table.to_csv(path)
    maxima, sites = mj.read_maxima(*paths)

maxima.attrs["units"] = "mm"
maxima.iloc[:3, :8]

# %% [markdown]
# ## Margins
#
# Each gauge has a GEV distribution with its own location and scale. The shape is hard to estimate
# from 47 years, so all share one. A formula such as `loc="x + y"` would give a trend surface.

# %%
margins = mj.fit_gev(maxima, sites, shape="1")
z = margins.to_frechet(maxima)
margins.to_frame().head().round(3)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mj.plot.qq_margins(margins, maxima, ax=left)
mj.plot.return_level_curve(margins, "s01", maxima, ax=right)
plt.show()

# %% [markdown]
# ## Dependence
#
# A Brown–Resnick process, fitted by the Vecchia likelihood, with errors that count the margins'
# own. The plots check it on pairs of gauges, and on maxima over larger groups.

# %%
design = mj.vecchia(sites, order=2 if QUICK else 4, ordering="maximin")
model = mj.BrownResnick(mj.PowerVariogram(range=20.0, smoothness=1.0))
fit = mj.fit(model, maxima, design, margins=margins, joint=False)
fit.summary()

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mj.plot.extremal_coefficients(z, sites, fit, units="km", ax=left)
mj.plot.qq_group_maxima(jax.random.key(0), fit, z, sites, n=500 if QUICK else 5000, ax=right)
plt.show()

# %% [markdown]
# ## Maps
#
# Between the gauges, location and scale are kriged. On the left is the 100-year return level. On
# the right is the 25-year level in a summer in which the starred place passes its own.

# %%
x, y = np.meshgrid(np.arange(645.0, 770, 2.5), np.arange(207.5, 293, 2.5))
grid = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
zurich = int(np.hypot(grid["x"] - 683, grid["y"] - 248).idxmin())
conditional = mj.conditional_return_level(fit, grid, margins.at(grid), period=25, given=zurich)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
mj.plot.return_levels(margins, 100, grid, units="km", ax=left)
mj.plot.field(conditional, grid, label="Conditional 25-year level (mm)", units="km", ax=right)
right.plot(*grid.loc[zurich], "*", color="white", markeredgecolor="black", markersize=12)
plt.show()

# %% [markdown]
# ## Joint exceedances
#
# The chance that the three gauges nearest to Zürich all record more than 70 mm in a day, in the
# same summer, beside what independence would give.

# %%
three = np.hypot(sites["x"] - 683, sites["y"] - 248).nsmallest(3).index
together, _, lower, upper = mj.delta_method(
    fit, lambda model, margins: mj.joint_exceedance(model, sites, margins, levels=70, among=three)
).iloc[0]
alone = [mj.joint_exceedance(fit, sites, margins, levels=70, among=[name]) for name in three]
print(f"Each alone:     {np.round(alone, 4)}")
print(f"All three:      {together:.4f}, or once in {1 / together:.0f} summers")
print(f"95% interval:   {lower:.4f} to {upper:.4f}")
print(f"If independent: once in {1 / np.prod(alone):,.0f} summers")

# %% [markdown]
# For the whole network, simulate: how many of the 79 gauges pass a level in one summer?

# %%
counts = {
    f"{level} mm": mj.exposure(
        jax.random.key(1), fit, sites, margins, levels=level, n=500 if QUICK else 20_000
    )
    for level in (60, 80, 100)
}
mj.plot.exposure(counts, label="Gauges above the level")
plt.show()
