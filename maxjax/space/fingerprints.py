"""Hashes by which data and designs are recognised. Saved fits and studies hold them."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from maxjax.core import is_concrete
from maxjax.space.design import Design


def fingerprint(*arrays: ArrayLike) -> str:
    """A hash of some arrays' shapes and values, or nothing if they are traced."""
    if not is_concrete(arrays):
        return ""
    digest = hashlib.sha256()
    for array in arrays:
        array = np.asarray(array, dtype="<f8")
        digest.update(repr(array.shape).encode())
        digest.update(np.where(np.isnan(array), np.nan, array + 0.0).tobytes())
    return digest.hexdigest()[:32]


def design_fingerprint(design: Design) -> str:
    """Covariates are no part of it, so that models that read different ones can be compared."""
    return fingerprint(design.sites.coords, design.sites.variable, design.subsets, design.weights)
