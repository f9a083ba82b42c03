"""A stream of results, whose values do not depend on where or in what batches they are made.

A job is a function from an array of numbers to a pytree of NumPy arrays with a row for each. It
runs on the host, so it may use anything, and it calls `map_rows` for its compiled parts.
"""

import collections
import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray, PyTree, UInt32

from maxjax.compute.cluster import Client, check_client, on_cluster
from maxjax.compute.compilation import on_host
from maxjax.compute.devices import map_rows
from maxjax.core import is_concrete, require_float64, require_key, whole_number

Numbers = Int[np.ndarray, "rows"]
Job = Callable[[Numbers], PyTree]

_PATIENCE = 2.0
"""Seconds before the progress bar appears."""
_MOST_THREADS = 8
"""More would wait for the interpreter."""
_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt}, {elapsed} gone, {remaining} left"


class Batch(NamedTuple):
    """Some numbers, and a pytree of arrays with a row for each."""

    numbers: Numbers
    values: PyTree


def stream(
    job: Job,
    numbers: Sequence[int] | Numbers,
    *,
    size: int,
    client: Client | None = None,
    progress: str | None = None,
    done: int = 0,
    threads: bool = False,
) -> Iterator[Batch]:
    """The job's results for `size` numbers at a time, in order, and in constant memory.

    Args:
        job: the work. With a `client` it is pickled, and sent to each worker once.
        numbers: the pieces to do, such as `range(draws)`.
        size: the most numbers in a batch.
        client: a Dask client, or None to work in this process.
        progress: the label of a progress bar, or None for no bar.
        done: how many pieces the bar counts as finished already.
        threads: whether batches may share out this machine's cores, if there is no client.
    """
    from tqdm import tqdm

    require_float64()
    check_client(client)
    size = whole_number(size, "batch_size", least=1)

    def batches() -> Iterator[Numbers]:
        return (np.asarray(numbers[i : i + size]) for i in range(0, len(numbers), size))

    if client is None:
        results = _in_threads(job, batches(), cores() if threads else 1)
    else:
        results = on_cluster(client, job, batches())
    counts = {"total": done + len(numbers), "initial": done}
    bar = tqdm(desc=progress, **counts, bar_format=_BAR, delay=_PATIENCE, disable=not progress)
    with contextlib.closing(results), bar:
        for batch, values in zip(batches(), results, strict=True):
            bar.update(len(batch))
            yield Batch(batch, values)


def cores() -> int:
    """How many threads to work in."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


def _in_threads(job: Job, batches: Iterator[Numbers], count: int) -> Generator[PyTree, None, None]:
    """The first batch runs alone, since it compiles."""

    def work(numbers: Numbers) -> PyTree:
        with jax.enable_x64(True):
            return job(numbers)

    yield from map(job, itertools.islice(batches, 1 if count > 1 and on_host() else None))
    begun: collections.deque[Future] = collections.deque()
    with ThreadPoolExecutor(count) as pool:
        for numbers in batches:
            begun.append(pool.submit(work, numbers))
            if len(begun) > count:
                yield begun.popleft().result()
        yield from (future.result() for future in begun)


def gather(batches: Iterator[Batch] | Sequence[Batch]) -> PyTree:
    """The values of all batches, as one pytree."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *(b.values for b in batches))


def as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """One typed key, from a typed or a raw one."""
    require_key(key)
    if is_concrete(key):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
    raise ValueError(f"key must be one random key, outside jit and vmap, not {key!r}.")


def default_size(
    row_bytes: float, memory: float, devices: int | None, most_on_cpu: int, given: int | None = None
) -> int:
    """The batch size that is `given`, or else one that keeps each device within `memory`.

    A CPU gains nothing from a large one, and a small one is saved and reported sooner.
    """
    if given is not None:
        return whole_number(given, "batch_size", least=1)
    if isinstance(memory, bool) or not isinstance(memory, int | float) or not memory > 0:
        raise ValueError(f"memory must be a number of bytes, such as 2e9, not {memory!r}.")
    most = most_on_cpu * (1 if jax.default_backend() == "cpu" else 32)
    count = jax.local_device_count() if devices is None else whole_number(devices, "devices", 1)
    return count * int(np.clip(memory / row_bytes, 1, most))


@dataclasses.dataclass(frozen=True)
class Draws:
    """The job `function(shared, fold_in(key, number))`, compiled.

    Arrays belong in the pytree `shared`, and `function` at the top level of a module: compiled
    code is then reused for other values. The options are those of `map_rows`.
    """

    function: Callable[[PyTree, PRNGKeyArray], PyTree]
    shared: PyTree
    key: PRNGKeyArray
    size: int
    devices: int | None = None

    def __call__(self, numbers: Numbers) -> PyTree:
        shared, rows = (self.function, self.shared, self.key), np.asarray(numbers, dtype=np.uint32)
        return map_rows(_draw, shared, rows, size=self.size, devices=self.devices)


def _draw(inputs: tuple[Callable, PyTree, PRNGKeyArray], number: UInt32[jax.Array, ""]) -> PyTree:
    function, shared, key = inputs
    return function(shared, jax.random.fold_in(key, number))
