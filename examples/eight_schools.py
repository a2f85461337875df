"""Eight schools (Rubin, 1981), in the centred form whose funnel makes NUTS diverge.

With the school effects and their mean integrated out, the chain moves one number: tau.
"""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import marco


def eight_schools(sd, effect):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(sd)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effect", dist.Normal(theta, sd), obs=effect)
    numpyro.deterministic("spread", theta.max() - theta.min())


sd = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
effect = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])

model = marco.from_numpyro(eight_schools, sd, effect, marginalize=["mu", "theta"])
result = marco.sample(model, seed=0)
print(arviz.summary(result))

mu, tau, theta = (result.posterior[name].values for name in ("mu", "tau", "theta"))
figure, (shrinkage, funnel) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
schools = list("ABCDEFGH")
shrinkage.vlines(schools, *np.quantile(theta, [0.05, 0.95], axis=(0, 1)), label="90% interval")
shrinkage.plot(schools, theta.mean(axis=(0, 1)), "o", label="posterior mean")
shrinkage.plot(schools, effect, "kx", label="observed")
shrinkage.set(xlabel="school", ylabel="effect", title="Partial pooling")
shrinkage.legend()
funnel.plot((theta[..., 0] - mu).ravel(), tau.ravel(), ".", markersize=2, alpha=0.5)
funnel.set(xlabel="θ of school A − μ", ylabel="τ", yscale="log", title="Draws reach the neck")
figure.savefig("eight_schools.png", dpi=150)
