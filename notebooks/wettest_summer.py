# %% [markdown]
# # The wettest Swiss summer, between the gauges
#
# The gauges say how hard it rained where they stand. What happened between them?
#
# The data are summer maxima of daily rain at 79 gauges around Zürich, 1962–2008, from the R package
# SpatialExtremes by Mathieu Ribatet.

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
margins = mj.fit_gev(maxima, sites, shape="1")
design = mj.vecchia(sites, order=2 if QUICK else 4, ordering="maximin")
models = {
    "Brown–Resnick": mj.BrownResnick(mj.PowerVariogram(20.0, 1.0)),
    "Schlather": mj.Schlather(mj.PoweredExponential(20.0, 1.0)),
}
fits = {
    name: mj.fit(model, maxima, design, margins=margins, joint=False, progress=False)
    for name, model in list(models.items())[: 1 if QUICK else 2]
}

# %% [markdown]
# ## Can the model predict?
#
# Hide each value in turn, and predict it from the four gauges that tell most. A lower `score` is
# better, and `gain` is how much better it is than knowing the hidden gauge's climate alone.

# %%
mj.compare(fits, maxima[: 5 if QUICK else None]).round(3)

# %% [markdown]
# If the predictions are right, the hidden value is as likely to fall at one quantile as at another.
# On the right the hidden gauge also loses its own margin, as a place with no gauge does.

# %%
fit = fits["Brown–Resnick"]
figure, panels = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained", sharey=True)
for carried, panel in zip([False] if QUICK else [False, True], panels, strict=False):
    mj.plot.calibration(mj.leave_one_out(fit, maxima, sites, carried=carried), ax=panel)
plt.show()

# %% [markdown]
# ## The summer with the highest mean
#
# Each draw is a whole field that passes through all 79 measurements.

# %%
year = maxima.mean(axis=1).idxmax()
x, y = (np.linspace(sites[c].min(), sites[c].max(), 5 if QUICK else 50) for c in "xy")
grid = pd.MultiIndex.from_product([x, y], names=["x", "y"]).to_frame(index=False)
given = sites[: 8 if QUICK else None]
summer = maxima.loc[year, given.index]
fields = np.asarray(mj.simulate_conditional(jax.random.key(0), fit, summer, given, grid, 200))

figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
scale = {"vmin": fields[:2].min(), "vmax": fields[:2].max(), "label": "mm", "units": "km"}
mj.plot.field(summer, given, ax=panels[0], **scale).set_title(f"Measured in {year}")
for number, panel in enumerate(panels[1:]):
    mj.plot.field(fields[number], grid, ax=panel, **scale).set_title(f"Draw {number + 1}")
plt.show()

# %% [markdown]
# The draws together give the median, its spread, and the probability that 100 mm fell in a day.

# %%
mj.plot.prediction(fields, grid, given, levels=100, units="km")
plt.show()

# %% [markdown]
# They also answer questions about many places at once, which quantiles cannot.

# %%
low, middle, high = np.quantile((fields > 100).mean(axis=1), [0.05, 0.5, 0.95])
print(f"{middle:.0%} of the map had more than 100 mm (90% interval: {low:.0%} to {high:.0%})")

# %% [markdown]
# For quantiles alone, `predict` is much quicker. It uses four gauges for each point.

# %%
quantiles = mj.predict(fit, summer, given, grid)
gap = abs(quantiles[0.5] - np.median(fields, axis=0)).median()
print(f"Its medians typically differ from those of the draws by {gap:.1f} mm")
quantiles.head(3).round(1)

# %% [markdown]
# ## The climate between the gauges
#
# The predictions take the margins as known. Kriged to a new site, they are not: the interval of a
# return level counts the error of the gauges' estimates, and that of interpolating them.

# %%
levels = margins.at(grid).return_level_interval(100)
figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
mj.plot.return_levels(margins, 100, grid, units="km", ax=panels[0])
width = levels["upper"] - levels["lower"]
mj.plot.field(width, grid, label="Width of its 95% interval (mm)", units="km", ax=panels[1])
plt.show()
