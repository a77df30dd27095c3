"""Simulated likelihoods: their errors and their cost."""

import warnings

import numpy as np
from models import KNOWN, MODELS, POSTERIORS, RETURNS, TABLES
from tools import has, header, in_r, one_core, row, sweep

import pymc_ssm_is as ssm


def by_isssm(name, point):
    """Return its log-likelihoods from the Laplace proposal, with 64 paths, and seconds per call."""
    import jax
    import jax.numpy as jnp
    from isssm.estimation import pgnll
    from isssm.laplace_approximation import laplace_approximation
    from isssm.typing import PGSSM
    from tensorflow_probability.substrates.jax import distributions

    jax.config.update("jax_enable_x64", True)
    y = np.asarray(TABLES[name], dtype=float)[:, None]
    if name == "van":
        A = np.eye(12, k=-1)
        A[0, 0], A[1] = 1, np.r_[0, -np.ones(11)]
        start, offset, B = 100 * np.eye(12), point["effect"] * TABLES["law"], np.eye(12)[:2].sum(0)
        law, options = lambda s, xi: distributions.Poisson(log_rate=s), {}
    else:
        A, offset, B = np.array([[point["phi"]]]), point["mu"], np.ones(1)
        start, y = point["sigma"] ** 2 / (1 - A**2), np.where(y == 0, 1e-3, y)  # it cannot take 0
        law, options = (
            lambda s, xi: distributions.Normal(0 * s, jnp.exp(s / 2)),
            {"link": jnp.zeros_like},
        )
    n, m = len(y), len(A)
    steps = [np.tile(x, (n - 1, 1, 1)) for x in (A, np.eye(m, 1), [[point["sigma"] ** 2]])]
    arrays = (
        np.zeros((n, m)),
        *steps[:2],
        start,
        steps[2],
        np.c_[offset + np.zeros(n)],
        np.tile(B, (n, 1, 1)),
    )

    @jax.jit
    def likelihood(y, arrays, seed):
        model = PGSSM(*arrays, law, jnp.zeros((n, 1)))
        proposal, _ = laplace_approximation(y, model, 20, **options)
        return -pgnll(y, model, proposal.z, proposal.Omega, 16, jax.random.PRNGKey(seed))

    return sweep(lambda seed: float(likelihood(y, arrays, seed)), [(i,) for i in range(50)], 1)


def variance():
    peers = [x for x in ("KFAS", "bssm", "isssm") if has(x)]
    header("Log-likelihood", "by", "mean error", "sd", "ms", "variance times time, over ours")
    for name in POSTERIORS:
        build, point, exact = KNOWN[name]
        f = ssm.compile_likelihood(build())
        runs = {
            "ours": sweep(
                lambda seed, f=f, p=point: f(p, seed).value, [(i,) for i in range(100)], 1
            )
        }
        for peer in peers:
            if peer == "isssm":
                with one_core():
                    runs[peer] = by_isssm(name, point)
            elif (peer, name) != ("KFAS", "sp500"):  # it has no such observations
                out = in_r("peers.R", f"{peer.lower()}_likelihood", name, theta=[*point.values()])
                runs[peer] = out[:, 1], out[0, 0]
        for label, (values, seconds) in runs.items():
            cost = values.var() * seconds / (runs["ours"][0].var() * runs["ours"][1])
            row(name, label, f"{values.mean() - exact:.4f}", values.std(), 1e3 * seconds, cost)


def fit():
    if not has("KFAS"):
        return
    model, start = MODELS["van"](), {"sigma": 0.1, "effect": 0.0}
    out = in_r("peers.R", "kfas_fit", "van", theta=[*start.values()])
    header(
        "Simulated maximum likelihood, van",
        "sigma",
        "its sd over seeds",
        "effect",
        "ms",
        "KFAS over it",
    )
    row("KFAS, 64 paths", out[:, 1].mean(), out[:, 1].std(), out[:, 2].mean(), 1e3 * out[0, 0], "")
    for label, options in {
        "`draws=0, var_names=[]`": {"draws": 0, "var_names": []},
        "default, with states": {},
    }.items():

        def estimate(seed, options=options):
            found = ssm.fit(
                model, initvals=start, random_seed=seed, progressbar=False, **options
            ).fit
            return [found[name].to_numpy()[0] for name in start]

        x, seconds = sweep(estimate, [(i,) for i in range(8)], 2)
        np.testing.assert_allclose(x.mean(axis=0), out[:, 1:].mean(axis=0), rtol=0.02)
        row(
            f"ours, {label}",
            x[:, 0].mean(),
            x[:, 0].std(),
            x[:, 1].mean(),
            1e3 * seconds,
            out[0, 0] / seconds,
        )


def bootstrap():
    if not has("particles"):
        return
    import particles
    from particles import state_space_models

    centre, spread = np.transpose(list(POSTERIORS["sp500"].values()))
    points = np.random.default_rng(0).normal(centre, spread / 4, (12, 3))
    likelihood = ssm.compile_likelihood(MODELS["sp500"](), method=ssm.Bootstrap(1000))

    def ours(mu, phi, sigma):
        return likelihood({"mu": mu, "phi": phi, "sigma": sigma}).value

    def theirs(mu, phi, sigma):
        model = state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma)
        run = particles.SMC(fk=state_space_models.Bootstrap(model, RETURNS), N=1000, collect="off")
        run.run()
        return run.logLt

    points = [(mu, 1 / (1 + np.exp(-logit)), np.exp(log_sd)) for mu, logit, log_sd in points]
    (a, seconds), (b, slower) = (sweep(f, points, 1) for f in (ours, theirs))
    gap = abs(np.mean(a - b)) / (np.std(a - b, ddof=1) / np.sqrt(len(points)))
    header("Bootstrap filter, 1,000 particles", "ours, ms", "`particles`, ms", "ratio", "gap in se")
    row("sp500", 1e3 * seconds, 1e3 * slower, slower / seconds, gap)


def methods():
    header("Root mean square error; ms per call", *KNOWN)
    for call in (
        *("Laplace()", "EIS(0)", "Laplace(256)", "EIS()", "EIS(regression='simulation')"),
        *("CrossEntropy()", "Twisted(256)", "Bootstrap()", "Guided()", "Auxiliary()"),
    ):
        cells = []
        for build, point, exact in KNOWN.values():
            with warnings.catch_warnings(action="ignore", category=ssm.ReliabilityWarning):
                f = ssm.compile_likelihood(build(), method=eval(call, vars(ssm)))
                values, seconds = sweep(
                    lambda i, f=f, p=point: f(p, i).value, [(i,) for i in range(20)], 1
                )
            cells.append(f"{np.sqrt(np.mean((values - exact) ** 2)):.2g}; {1e3 * seconds:.3g}")
        row(f"`{call}`", *cells)
