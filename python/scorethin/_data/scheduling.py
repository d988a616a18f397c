"""Handing a graph to Dask: to the current client if there is one, or else to the local scheduler."""

import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from scorethin._base.errors import InputError

_CONNECT_SECONDS = 10


def has_dask() -> bool:
    try:
        return find_spec("dask") is not None
    except (ImportError, ValueError):
        return False


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Run the fits inside the block on the cluster whose scheduler has this address. None runs them here."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A cluster needs an extra. In the scorethin source folder, run: pip install ".[dask]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check the address, and that it runs."
        ) from None
    with client:
        yield client


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(number: int, partitions: int) -> Iterator[Callable[[], object] | None]:
    """What to call as each partition of a pass is done, or None if nobody would see it."""
    if not _is_watched():
        yield None
        return
    from tqdm import tqdm

    with tqdm(desc=f"Pass {number}", total=partitions, unit="part", leave=False, file=sys.stderr) as bar:
        yield bar.update


def compute(
    graph: dict[Hashable, Any],
    root: Hashable,
    leaves: Sequence[Hashable],
    tick: Callable[[], object] | None,
    n_threads: int,
) -> Any:
    """The value of `root`, with a `tick` for each of the `leaves`."""
    import dask.base
    import dask.threaded

    get: Any = dask.base.get_scheduler() or dask.threaded.get  # type: ignore[no-untyped-call]
    if hasattr(getattr(get, "__self__", None), "scheduler_info"):
        return get(graph, root) if tick is None else _watch_cluster(get, graph, root, leaves, tick)
    settings: dict[str, Any] = {"num_workers": dask.config.get("num_workers", None) or n_threads}
    if tick is not None:
        watched = set(leaves)
        settings["callbacks"] = [(None, None, None, lambda key, *_: key in watched and tick(), None)]
    return get(graph, root, **settings)


def _watch_cluster(
    get: Any,
    graph: dict[Hashable, Any],
    root: Hashable,
    leaves: Sequence[Hashable],
    tick: Callable[[], object],
) -> Any:
    from distributed import as_completed

    # Futures of the leaves themselves would keep every partition's result alive.
    marks = {(f"done-{root}", k): (bool, leaf) for k, leaf in enumerate(leaves)}
    result, *done = get(graph | marks, [root, *marks], sync=False)
    for future in as_completed(done):  # type: ignore[no-untyped-call]
        if future.status != "finished":
            break
        future.release()
        tick()
    return result.result()
