"""NumPyro's NUTS with a clock on the draws after warm-up."""

import time
from typing import Any

import jax
from numpyro.infer import MCMC, NUTS


def timed_nuts(
    seed: int,
    chains: int,
    warmup: int,
    draws: int,
    nuts: dict[str, Any],
    *arguments: Any,
    **run: Any,
) -> tuple[Any, float, float]:
    """(draws by chain, seconds after warm-up, seconds in all) of one ordinary `MCMC.run`.

    Chains run in parallel, so call `numpyro.set_host_device_count(chains)` before JAX starts.
    """
    assert jax.local_device_count() == chains
    clock: list[float] = []

    def note(step: Any) -> None:
        clock.append(time.perf_counter() * (-1 if step == warmup else 1))

    class ClockedNUTS(NUTS):
        def sample(self, state: Any, *arguments: Any) -> Any:
            state = super().sample(state, *arguments)
            at_mark = (state.i == warmup) | (state.i == warmup + draws)
            jax.lax.cond(at_mark, lambda: jax.debug.callback(note, state.i), lambda: None)
            return state

    start = time.perf_counter()
    kernel = ClockedNUTS(**nuts)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False)
    mcmc.run(jax.random.key(seed), *arguments, **run)
    samples = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    whole = time.perf_counter() - start
    jax.effects_barrier()
    assert len(clock) == 2 * chains
    return samples, sum(clock) / chains, whole
