"""Batches on the workers of a Dask cluster."""

import collections
import functools
import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeAlias

import jax
from jaxtyping import PyTree

Client: TypeAlias = Any
"""A `distributed.Client`, which is optional and slow to import."""

_SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable")
"""What a worker takes over from the caller, since results depend on it."""

_LEAST_AHEAD = 32
"""Batches that are submitted even to a cluster with no worker yet, so that it can scale up."""


def check_client(client: object) -> None:
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise ValueError(
            "client must be a Dask client, such as distributed.Client(cluster), not "
            f"{type(client).__name__}."
        )


def on_cluster(
    client: Client, job: Callable[[PyTree], PyTree], batches: Iterable[PyTree]
) -> Generator[PyTree, None, None]:
    """`job(batch)` for each batch, in order, with only a few for each worker under way."""
    import cloudpickle

    settings = {name: getattr(jax.config, name) for name in _SETTINGS}
    name, waiting = uuid.uuid4().hex, enumerate(batches)
    # Scattered data would die with its workers. A task can be run again.
    pickled = client.submit(bytes, cloudpickle.dumps(job), key=f"maxjax-job-{name}")
    running: collections.deque[Any] = collections.deque()
    try:
        while True:
            ahead = max(_LEAST_AHEAD, 4 * sum(client.nthreads().values()))
            for i, batch in itertools.islice(waiting, max(ahead - len(running), 0)):
                options = {"key": f"maxjax-{name}-{i}", "priority": -i}
                running.append(client.submit(_work, pickled, batch, settings, **options))
            if not running:
                return
            yield running[0].result()
            running.popleft()
    finally:
        if client.status == "running":
            client.cancel([*running, pickled])


class _Resident:
    """A job that stays on a worker, where its functions keep their identity and so their code."""

    def __init__(self, pickled: bytes) -> None:
        self.job, self.warm, self.first = pickle.loads(pickled), False, threading.Lock()

    def __call__(self, batch: PyTree) -> PyTree:
        # The worker's other threads wait for the first batch, or each would compile for itself.
        with self.first:
            if not self.warm:
                self.warm = True
                return self.job(batch)
        return self.job(batch)


_resident = functools.lru_cache(maxsize=4)(_Resident)
_unpacking = threading.Lock()


def _work(pickled: bytes, batch: PyTree, settings: dict[str, bool]) -> PyTree:
    with _unpacking:
        # Before unpickling, which would otherwise cut the job's JAX arrays to float32.
        for name, value in settings.items():
            jax.config.update(name, value)
        job = _resident(pickled)
    return job(batch)
