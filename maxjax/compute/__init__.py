"""Compiled code, and numbered pieces of work on one device, many devices or a Dask cluster."""

from maxjax.compute.cluster import Client, check_client
from maxjax.compute.compilation import compiled, compiler_options, executable, on_host
from maxjax.compute.devices import AXIS, local_mesh, map_rows
from maxjax.compute.keys import is_own
from maxjax.compute.notices import notices
from maxjax.compute.running import (
    Batch,
    Draws,
    Numbers,
    as_key,
    cores,
    default_size,
    gather,
    stream,
)
from maxjax.compute.store import writable_folder
