"""Numbered pieces of work, in batches: on one device, many devices, or a Dask cluster."""
