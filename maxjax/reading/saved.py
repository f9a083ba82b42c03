"""Opening what maxjax saved. Reading a file imports nothing and runs none of its content."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx

from maxjax.core import Document, Parametrised, UnknownClass, own_classes, read_document
from maxjax.fitting import FIT_FORMAT, Fit, fit_from_document
from maxjax.margins import MARGINS_FORMAT, Margins, margins_on, surfaces_from_data
from maxjax.space import Sites

if TYPE_CHECKING:
    from maxjax.bayes import Posterior


def load(
    path: str | os.PathLike[str], *, classes: type | Iterable[type] = ()
) -> "Fit | Margins | Posterior":
    """Read a fit, margins or a posterior that its `save` wrote, in any release.

    Args:
        path: the file.
        classes: the classes of any kernels or families of your own that the model uses. They are
            matched by name. A file cannot make maxjax import or call anything else.

    Returns:
        What was saved.

    Examples:
        >>> mj.Margins([30.0, 22.0], 8.0, 0.1).save("margins.json")
        >>> mj.load("margins.json").loc.tolist()
        [30.0, 22.0]
    """
    from maxjax.bayes import POSTERIOR_FORMAT

    given = [classes] if isinstance(classes, type) else list(classes)
    if not all(isinstance(kind, type) and issubclass(kind, eqx.Module) for kind in given):
        raise ValueError(f"classes must be classes of kernels or families, not {classes!r}.")
    document = read_document(path, FIT_FORMAT, MARGINS_FORMAT, POSTERIOR_FORMAT)
    known = own_classes(Parametrised) | own_classes(Sites) | {k.__name__: k for k in given}
    try:
        result = _result(document, known)
        # It uses nearly every part, so one of the wrong kind fails here and not in later work.
        result.summary()
    except UnknownClass as error:
        if str(error).startswith("maxjax."):
            raise ValueError(
                f"{path} is from a newer maxjax: it uses {error}, which this one lacks. "
                "Upgrade maxjax."
            ) from None
        raise ValueError(
            f"{path} uses {error}, which is not part of maxjax. "
            f"Pass its class: load(path, classes=[{error}])."
        ) from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        doubt = ", or does not match its classes" if given else ""
        cause = f"it lacks {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged{doubt}: {cause}") from None
    return result


def _result(document: Document, known: dict[str, type]) -> "Fit | Margins | Posterior":
    from maxjax.bayes import POSTERIOR_FORMAT, posterior_from_document

    if document["format"] == MARGINS_FORMAT.name:
        return margins_on(surfaces_from_data(document["margins"], document["version"]))
    if document["format"] == POSTERIOR_FORMAT.name:
        return posterior_from_document(document, known)
    return fit_from_document(document, known)
