"""Where and how work runs: the clock, the compiler, the threads and the progress bar."""

import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from typing import Any, Literal, TypeVar

import jax
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from marco.runtime._threads import default_device, with_our_settings
from marco.runtime.compiling._programs import start_compiling
from marco.runtime.compiling._xla import ONE_THREAD, QUICKER_CODEGEN, UNOPTIMISED, supported

Item = TypeVar("Item")
Result = TypeVar("Result")
Load = Literal["light", "usual", "heavy"]

PHASES = ("compile", "warmup", "sampling", "conditional")
QUIET_SECONDS = 3.0  # a shorter phase shows no bar


def usable_cores() -> int:
    """The cores that this process may run on, which a scheduler may have narrowed."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager:
    """Our matrices are small and our own threads fill the cores, so BLAS's would only spin."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import brings a new one."""
    return ThreadpoolController()


@contextmanager
def working() -> Iterator[None]:
    with jax.enable_x64(True), one_blas_thread():
        yield


class Runtime:
    """The services of one call of `sample`."""

    def __init__(self, progress: bool | None = False) -> None:
        self.device = default_device()
        self.on_cpu: bool = self.device.platform == "cpu"
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.workers = usable_cores() if self.on_cpu else 1
        self.programs: dict = {}  # the model's, once there is one
        self.optimises_all = True  # or else light programs are left unoptimised
        self.progress = tqdm(disable=True)  # for work to count itself on, such as a warm-up
        self._place = (repr(self.device), self.workers)
        self._pending: list[Future] = []
        self._shows_bars = progress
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

    def keep(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """`make()`, or what it gave under this key for the same model. None keeps nothing."""
        if key is None:
            return make()
        if not self.has(key):
            self.programs[key, self._place] = make()
        return self.programs[key, self._place]

    def has(self, key: Hashable) -> bool:
        return (key, self._place) in self.programs

    def start_compiling(
        self,
        function: Callable[..., Any],
        *examples: Any,
        copies: int = 1,
        load: Load = "usual",
        **more: Any,
    ) -> Future:
        """`_programs.start_compiling`, with options that suit the work, and on the clock.

        `copies` is how many calls of the program `map` could run at once. A light `load` is
        too little work in all to repay optimising, and a heavy one repays the slower compiler.
        """
        with self.phase("compile"):
            options = {} if load == "heavy" else QUICKER_CODEGEN.copy()
            options |= ONE_THREAD if copies >= self.workers > 1 else {}
            options |= UNOPTIMISED if load == "light" and not self.optimises_all else {}
            options = supported(options) if self.on_cpu else {}
            program = start_compiling(function, examples, options, **more)
        self._pending.append(program)
        return program

    def ready(self, program: Future) -> Callable[..., Any]:
        if not program.done():
            with self.phase("compile"):
                wait([program])
        return program.result()

    def finish_compiling(self) -> None:
        """So that the phase that follows has the cores to itself."""
        while self._pending:
            self.ready(self._pending.pop())

    def compile(
        self, function: Callable[..., Any], *examples: Any, key: Hashable = None, copies: int = 1
    ) -> Callable[..., Any]:
        return self.ready(
            self.keep(key, lambda: self.start_compiling(function, *examples, copies=copies))
        )

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run independent calls on all cores. XLA alone keeps small programs on one."""
        items = list(items)
        if self.workers == 1 or len(items) == 1:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(self.workers)
        try:
            return list(pool.map(with_our_settings(function), items))
        finally:
            pool.shutdown(cancel_futures=True)

    @contextmanager
    def counting(self, label: str) -> Iterator[None]:
        """Show what the work inside adds to `progress`. Within another, it renames the one bar."""
        outer = self.progress
        if not outer.disable:
            outer.set_description_str(label, refresh=bool(self._shows_bars))
            yield
            return
        try:
            with self.bar(label, None) as self.progress:
                yield
        finally:
            self.progress = outer

    def bar(self, label: str, total: int | None) -> tqdm:
        return tqdm(
            desc=label,
            total=total,
            unit=" steps",
            disable=self._shows_bars is False,
            delay=0 if self._shows_bars else QUIET_SECONDS,
            mininterval=0.1 if sys.stderr and sys.stderr.isatty() else 5,  # spare log files
        )
