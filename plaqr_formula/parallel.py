"""Run independent tasks through joblib, with a progress bar and one BLAS thread each."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, cpu_count, delayed
from joblib.parallel import LokyBackend, ThreadingBackend, get_active_backend
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_WORK, _MOST_CELLS_SENT = 10**6, 10**7  # paths over a million cells take about a second


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


class _BlasLimit:
    """Counts who holds the limit, so that the last thread to leave restores the user's setting."""

    lock = threading.Lock()
    holders = 0
    limiter: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, so that workers do not oversubscribe and sums do not depend on their number."""
    with _BlasLimit.lock:
        if not _BlasLimit.holders:
            _BlasLimit.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasLimit.holders += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.holders -= 1
            if not _BlasLimit.holders:
                _BlasLimit.limiter.restore_original_limits()


class _Task(threading.local):
    """What is known of the task that this thread is running."""

    cancelled = np.zeros(1, dtype=bool)  # outside any task, a flag that is never set


_TASK = _Task()


def cancel_flag() -> NDArray[np.bool_]:
    """Return an array of one truth value, which is set once nobody waits for this thread's task.

    Only the main thread hears Ctrl-C, and no thread can be killed. Compiled code can read an array.
    """
    return _TASK.cancelled


def stop_if_cancelled() -> None:
    """End a task whose caller was interrupted, or has failed. Every long loop calls this."""
    if _TASK.cancelled[0]:
        raise InterruptedError


@contextmanager
def _cancelled_on_exit() -> Iterator[NDArray[np.bool_]]:
    """Yield the flag for some tasks."""
    flag = np.zeros(1, dtype=bool)
    try:
        yield flag
    finally:
        flag[0] = True


@contextmanager
def _threads(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool of threads, which on the way out drops the tasks that have not begun."""
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _run(cancelled: NDArray[np.bool_], task: Callable[..., Result], *arguments: Any) -> Result:
    outer = _TASK.cancelled
    if outer is _Task.cancelled:  # a task within a task ends with the outer one
        _TASK.cancelled = np.require(cancelled, requirements="W")  # Dask may send it read-only
    try:
        with one_blas_thread():  # the task may be in another process
            return task(*arguments)
    finally:
        _TASK.cancelled = outer


class Tick:
    """A task calls this after each step of its work. In another process it does nothing.

    ``bar`` is the progress bar to advance, if any.
    """

    def __init__(self, bar: Any = None) -> None:
        self.bar, self.count = bar, 0

    def __call__(self) -> None:
        """Advance the bar, or end a thread whose caller was interrupted."""
        stop_if_cancelled()
        if self.bar is not None:
            self.count += 1
            self.bar.update()

    def __reduce__(self) -> tuple[Any, ...]:
        return Tick, ()


@dataclass(frozen=True)
class Runner:
    """How to run independent tasks.

    Attributes
    ----------
    n_jobs
        The number of workers, as joblib counts them.
    progress
        Whether to show a bar. None shows one in a terminal or a notebook, after a second.
    threads
        Whether to prefer threads to processes.
    nested
        The tick of the task that this runner is inside, if any. It then runs its own tasks one
        after another, without a bar.
    bar
        A progress bar that outlasts one call of `map`, as `watched` makes.
    """

    n_jobs: int = 1
    progress: bool | None = False
    threads: bool = False
    nested: Tick | None = None
    bar: Any = None

    def _backend(self) -> tuple[Any, int]:
        """Return joblib's backend, which an enclosing context may choose, and its workers."""
        backend, configured = get_active_backend(prefer="threads" if self.threads else None)
        return backend, backend.effective_n_jobs(configured if self.n_jobs == 1 else self.n_jobs)

    @property
    def workers(self) -> int:
        """The number of tasks that run at once."""
        return 1 if self.nested is not None else self._backend()[1]

    @property
    def shares_memory(self) -> bool:
        """Whether tasks run in this process, so that what they change stays changed."""
        if self.nested is not None:
            return True
        backend, workers = self._backend()
        is_local = getattr(backend, "supports_sharedmem", False)
        return bool(is_local or (workers == 1 and isinstance(backend, LokyBackend)))

    def for_python(self, tasks: int, cells: int, passes: int = 1) -> Runner:
        """Return the runner for some ``tasks`` that spend most of their time in Python.

        Threads would take turns at that, so processes get them. But these take seconds to start,
        which small work never repays, and each task is sent its own copy of the data's ``cells``.
        A task walks ``passes`` paths.
        """
        pays = tasks > 1 and cells <= _MOST_CELLS_SENT and tasks * passes * cells >= _LEAST_WORK
        return replace(self, threads=False) if pays else self

    @property
    def _shows_bars(self) -> bool:
        is_seen = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
        return self.nested is None and (is_seen if self.progress is None else self.progress)

    @contextmanager
    def watched(self, label: str, ticks: int) -> Iterator[Runner]:
        """Yield a runner whose tasks all advance one bar, if one is wanted, to ``ticks``."""
        if self.bar is not None or not self._shows_bars:
            yield self
            return
        with tqdm(total=ticks, desc=label, leave=False, delay=0 if self.progress else 1.0) as bar:
            yield replace(self, bar=bar)

    def on_threads(
        self, task: Callable[[Item], Result], items: Sequence[Item]
    ) -> Generator[Result, None, None]:
        """Yield ``task(item)`` for the parts of one pass over data that this process holds.

        A pass that takes over a second shows a bar.
        """
        workers = self.n_jobs if self.n_jobs > 0 else cpu_count() + 1 + self.n_jobs
        with ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            results: Iterable[Result] = map(task, items)
            if min(workers, len(items)) > 1 and self.nested is None:
                pool = stack.enter_context(_threads(workers))
                flag = stack.enter_context(_cancelled_on_exit())
                results = pool.map(partial(_run, flag, task), items)
            if self._shows_bars and len(items) > 1:
                bar = tqdm(results, "Reading the columns", len(items), leave=False, delay=1.0)
                results = stack.enter_context(bar)
            yield from results

    def _parallel(self) -> Parallel:
        settings = {
            # None defers to an enclosing joblib.parallel_config, such as one for Dask.
            "n_jobs": None if self.n_jobs == 1 else self.n_jobs,
            "prefer": "threads" if self.threads else None,
            "max_nbytes": None,  # joblib's memory maps are read-only, and so would be copied
        }
        try:
            return Parallel(return_as="generator", **settings)
        except ValueError:  # this backend returns all results at once, so the bar moves late
            return Parallel(**settings)

    def map(
        self,
        task: Callable[[Item, Tick], Result],
        items: Sequence[Item],
        label: str,
        ticks: int = 1,
    ) -> list[Result]:
        """Return ``task(item, tick)`` for each of ``items``, in order.

        ``label`` names the progress bar, and ``ticks`` is the most times that a task calls its
        tick.
        """
        if self.nested is not None:
            return [task(item, Tick()) for item in items]
        results = []
        with ExitStack() as stack:
            watching = stack.enter_context(self.watched(label, len(items) * ticks))
            stack.enter_context(one_blas_thread())
            # joblib polls its threads, and that delay is as long as a round of cross-validation.
            has_threads = self.workers > 1 and isinstance(self._backend()[0], ThreadingBackend)
            pool = stack.enter_context(_threads(self.workers)) if has_threads else None
            run = partial(_run, stack.enter_context(_cancelled_on_exit()), task)
            counters = [Tick(watching.bar) for _ in items]
            if pool is None:
                found = self._parallel()(map(delayed(run), items, counters))
            else:
                found = pool.map(run, items, counters)
            for result, counter in zip(found, counters, strict=True):
                results.append(result)
                if watching.bar is not None:
                    # A task may end early, and one in another process cannot move the bar.
                    watching.bar.update(max(ticks - counter.count, 0))
        return results
