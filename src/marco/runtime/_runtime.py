"""Where and how work runs: the clock, the compiler, the threads and the progress bar."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from marco.runtime._xla import ONE_THREAD, QUICKER_CODEGEN, supported

Item = TypeVar("Item")
Result = TypeVar("Result")

PHASES = ("compile", "warmup", "sampling", "conditional")
QUIET_SECONDS = 3.0  # a shorter phase shows no bar


def usable_cores() -> int:
    """The cores that this process may run on, which a scheduler may have narrowed."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def one_blas_thread() -> threadpool_limits:
    """Our matrices are small and our own threads fill the cores, so BLAS's would only spin."""
    return threadpool_limits(1, "blas")


@contextmanager
def working() -> Iterator[None]:
    with jax.enable_x64(True), one_blas_thread():
        yield


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


class Runtime:
    """The services of one call of `sample`."""

    def __init__(self, progress: bool | None = False) -> None:
        self.device = default_device()
        self.on_cpu: bool = self.device.platform == "cpu"
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.workers = usable_cores() if self.on_cpu else 1
        self._progress = progress
        self._phase: str | None = None
        self._since = 0.0
        self._compiling = threading.Event()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the time inside to `name`, less that of phases nested in it.

        Results come back as NumPy arrays, so the device has finished when a phase ends.
        """
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, name: str | None) -> str | None:
        now, previous = time.perf_counter(), self._phase
        if previous is not None:
            self.seconds[previous] += now - self._since
        self._phase, self._since = name, now
        (self._compiling.set if name == "compile" else self._compiling.clear)()
        return previous

    @contextmanager
    def while_compiling(self, chores: Iterable[None]) -> Iterator[None]:
        """Step through optional `chores` on a core that the compiler leaves idle."""
        over = threading.Event()

        def work() -> None:
            for _ in chores:
                self._compiling.wait()
                if over.is_set():
                    return

        if usable_cores() == 1:
            yield
            return
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            self._compiling.set()
            thread.join()

    def compile(
        self, function: Callable[..., Any], *examples: Any, copies: int = 1
    ) -> Callable[..., Any]:
        """`copies` is how many calls of the program `map` could run at once."""
        with self.phase("compile"):
            options = QUICKER_CODEGEN | (ONE_THREAD if copies >= self.workers > 1 else {})
            lowered = jax.jit(function).lower(*examples)
            return lowered.compile(supported(options) if self.on_cpu else None)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run independent calls on all cores. XLA alone keeps small programs on one."""
        items = list(items)
        if self.workers == 1 or len(items) == 1:
            return [function(item) for item in items]

        def call(item: Item) -> Result:
            with jax.enable_x64(True):  # the setting belongs to a thread
                return function(item)

        pool = ThreadPoolExecutor(self.workers)
        try:
            return list(pool.map(call, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def bar(self, label: str, total: int | None) -> tqdm:
        return tqdm(
            desc=label,
            total=total,
            unit="draw",
            disable=self._progress is False,
            delay=0 if self._progress else QUIET_SECONDS,
            mininterval=0.1 if sys.stderr and sys.stderr.isatty() else 5,  # spare log files
        )
