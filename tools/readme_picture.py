"""Draw docs/fields.png: `python -m tools.readme_picture`."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import maxjax as mj

SIDE = 40
MODELS = {
    "Brown–Resnick": mj.BrownResnick(mj.PowerVariogram(10, 1.2)),
    "Extremal-t": mj.ExtremalT(mj.PoweredExponential(30, 1.5), 4),
    "Smith": mj.Smith([[30, 12], [12, 15]]),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sites = np.indices((SIDE, SIDE), dtype=float).reshape(2, -1).T
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained", sharey=True)
    for ax, (name, model) in zip(axes, MODELS.items(), strict=True):
        field = np.log(mj.simulate(jax.random.key(1), model, sites, 1)).reshape(SIDE, SIDE)
        image = ax.imshow(field.T, origin="lower", vmin=-1.5, vmax=3.5)
        ax.set(title=name, xlabel="x")
    axes[0].set_ylabel("y")
    figure.colorbar(image, ax=axes, label="log z", extend="both")
    figure.savefig(Path(__file__).parents[1] / "docs" / "fields.png", dpi=90, bbox_inches="tight")
