"""`maxjax compile`: fill the store of machine code, by fitting a little made-up data."""

import itertools
import time
import warnings
from argparse import Namespace

import numpy as np

import maxjax as mj
from maxjax.cli.choices import FAMILIES, build_model
from maxjax.compute import notices, writable_folder

_SITES, _ROWS = 8, 64


def run_compile(options: Namespace) -> int:
    """Compile what `fit` and `log_likelihood` need, on a plane and on the sphere."""
    folder = writable_folder()
    coords = np.random.default_rng(0).uniform(0, 10, (_SITES, 2))
    everywhere = mj.Sites(coords), mj.Sites(coords, lonlat=True)
    # Every model is built first, so that a bad option stops the run before the wait.
    models = {
        (name, kernel): [_model(options, name, kernel, sites) for sites in everywhere]
        for name, kernel in itertools.product(options.model or FAMILIES, options.kernel or [None])
        if options.model or _takes(name, kernel, options)
    }
    for (name, kernel), alike in models.items():
        order, began = options.order if FAMILIES[name].order > 2 else 2, time.monotonic()
        kernel = kernel or FAMILIES[name].kernel
        print(f"{name}{f' with {kernel}' * bool(kernel)}, to order {order}: ", end="", flush=True)
        for model, sites in zip(alike, everywhere, strict=True):
            _exercise(model, sites, order)
        print(f"{time.monotonic() - began:.0f} s")
    print(f"The code is kept in {folder}.")
    return 0


def _takes(name: str, kernel: str | None, options: Namespace) -> bool:
    if (default := FAMILIES[name].kernel) is None:
        return not (kernel or options.nugget or options.anisotropic)
    return kernel != "power" or default == "power"


def _model(options: Namespace, name: str, kernel: str | None, sites: mj.Sites) -> mj.MaxStable:
    chosen = {"model": name, "kernel": kernel, "separate": False, "start": (), "fix": ()}
    return build_model(Namespace(**vars(options) | chosen), sites)


def _exercise(model: mj.MaxStable, sites: mj.Sites, order: int) -> None:
    random = np.random.default_rng(0)
    z = np.maximum(*(0.5 / random.exponential(size=(_ROWS, width)) for width in (1, _SITES)))
    z *= random.uniform(0.9, 1.1, z.shape)
    design = mj.Design(sites, [range(size) for size in range(1, order + 1)])
    with warnings.catch_warnings(action="ignore", category=mj.MaxjaxWarning), notices(False):
        mj.log_likelihood(model, z, design)
        mj.fit(model, z, design, max_steps=1, progress=False)
