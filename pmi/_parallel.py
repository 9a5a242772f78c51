"""Run independent tasks here, in processes, or on any `concurrent.futures` executor."""

import contextlib
import functools
import itertools
import random
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pmi._errors import PmiError, check_count

# Warning filters and the global random state belong to a whole process, so its threads take turns.
_TURN = threading.RLock()
_IN_FLIGHT, _ATTEMPTS = 256, 3


@dataclass(frozen=True)
class Workers:
    n_jobs: int = 1
    executor: Any = None

    def __post_init__(self) -> None:
        if self.n_jobs != -1:
            check_count("n_jobs", self.n_jobs, 1)
        if self.executor is not None and self.n_jobs != 1:
            raise PmiError("An executor has its own workers. Give n_jobs= or executor=, not both.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise PmiError(
                "executor must be a concurrent.futures executor or a dask Client, not a "
                f"{type(self.executor).__name__}."
            )

    @property
    def parallel(self) -> bool:
        return self.executor is not None or self.n_jobs != 1

    def run[T, R](
        self, task: Callable[[T], R], items: Iterable[T]
    ) -> Generator[tuple[T, R], None, None]:
        """Each item with its result, as they finish. `task` may be a closure."""
        if not self.parallel:
            yield from ((item, task(item)) for item in items)
            return
        import cloudpickle

        try:
            packed = cloudpickle.dumps(task)
        except Exception as error:
            raise PmiError(
                f"The work cannot be sent to other workers ({error}). Open files and connections "
                "inside your function, or leave out n_jobs= and executor=."
            ) from error
        with self._opened() as executor:
            yield from _as_finished(executor, packed, iter(items))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        if self.executor is not None:
            is_client = hasattr(self.executor, "get_executor")
            yield self.executor.get_executor(pure=False) if is_client else self.executor
            return
        with contextlib.closing(_Processes(self.n_jobs)) as pool:
            yield pool


class _Processes:
    """loky's pool, which needs no `__main__` guard. A worker's death gets a new one."""

    def __init__(self, count: int) -> None:
        import loky

        # loky counts only the cores that this process may use.
        count = loky.cpu_count() if count == -1 else count
        self._make = functools.partial(loky.ProcessPoolExecutor, count)
        self._pool = self._make()

    def submit(self, *arguments: Any) -> Any:
        try:
            return self._pool.submit(*arguments)
        except futures.BrokenExecutor:
            self.close()
            self._pool = self._make()
            return self._pool.submit(*arguments)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


def _as_finished(executor: Any, packed: bytes, items: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
    """A task that is lost with its worker is sent again. A task's own error is raised here."""
    pending: dict[futures.Future[Any], tuple[Any, int]] = {}

    def send(item: Any, attempt: int, cause: BaseException | None = None) -> None:
        try:
            if attempt > _ATTEMPTS:
                raise RuntimeError(f"it was lost {_ATTEMPTS} times")
            pending[executor.submit(_unpack_and_run, packed, item)] = item, attempt
        except RuntimeError as error:
            reason = str(cause or error).partition("\n")[0]
            raise PmiError(
                f"The workers could not finish the work: {reason} Check that they have pmi and "
                "enough memory, or run it here."
            ) from cause or error

    try:
        while True:
            for item in itertools.islice(items, _IN_FLIGHT - len(pending)):
                send(item, 1)
            if not pending:
                return
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                item, attempt = pending.pop(future)
                try:
                    result = future.result()
                except PmiError:
                    raise
                except (Exception, futures.CancelledError) as error:
                    send(item, attempt + 1, error)
                else:
                    yield item, result
    finally:
        for future in pending:
            future.cancel()


def _unpack_and_run(packed: bytes, item: Any) -> Any:
    import cloudpickle

    return cloudpickle.loads(packed)(item)


@contextlib.contextmanager
def isolated(seed: np.random.SeedSequence) -> Iterator[list[warnings.WarningMessage]]:
    """Conditions under which a user's code gives one result on any worker. Yields its warnings.

    Some libraries draw from the global random states, so those are seeded too, and then put back.
    """
    with _TURN, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = random.getstate(), np.random.get_state()  # noqa: NPY002
        random.seed(int(seed.generate_state(1)[0]))
        np.random.seed(seed.generate_state(4))  # noqa: NPY002
        try:
            yield caught
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])  # noqa: NPY002
