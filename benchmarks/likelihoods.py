"""Simulated likelihoods: their errors and their cost."""

import warnings

import numpy as np
from models import KNOWN, MODELS, POSTERIORS, RETURNS, TABLES
from tools import has, header, in_r, one_core, row, sweep

import pymc_ssm_is as ssm


def by_isssm(name, point, proposal):
    """Return its log-likelihoods from 64 paths, and the seconds per call."""
    import jax
    import jax.numpy as jnp
    from isssm.estimation import pgnll
    from isssm.laplace_approximation import laplace_approximation
    from isssm.modified_efficient_importance_sampling import (
        modified_efficient_importance_sampling as meis,
    )
    from isssm.typing import PGSSM
    from tensorflow_probability.substrates.jax import distributions

    jax.config.update("jax_enable_x64", True)
    # Its search starts from log(1 + y), and needs some curvature. A return's sign does not matter.
    y = np.maximum(np.abs(np.asarray(TABLES[name], dtype=float)), 1e-3)[:, None]
    if name == "van":
        A = np.eye(12, k=-1)
        A[0, 0], A[1] = 1, np.r_[0, -np.ones(11)]
        start, offset, B = 100 * np.eye(12), point["effect"] * TABLES["law"], np.eye(12)[:2].sum(0)
    else:
        A, offset, B = np.array([[point["phi"]]]), point["mu"], np.ones(1)
        start = point["sigma"] ** 2 / (1 - A**2)

    def law(signal, offset):  # its likelihood leaves out an offset that the model holds
        if name == "van":
            return distributions.Poisson(log_rate=signal + offset)
        return distributions.Normal(0 * signal, jnp.exp((signal + offset) / 2))

    n, m = len(y), len(A)
    A, D, noise = (np.tile(x, (n - 1, 1, 1)) for x in (A, np.eye(m, 1), [[point["sigma"] ** 2]]))
    arrays = (np.zeros((n, m)), A, D, start, noise, np.zeros((n, 1)), np.tile(B, (n, 1, 1)))

    @jax.jit
    def likelihood(y, arrays, offset, seed):
        model, keys = PGSSM(*arrays, law, offset), jax.random.split(jax.random.PRNGKey(seed))
        found, _ = laplace_approximation(y, model, 20)
        if proposal == "MEIS":
            found, _ = meis(y, model, found.z, found.Omega, 2, 16, keys[0])
        return -pgnll(y, model, found.z, found.Omega, 16, keys[1])

    offset = np.c_[offset + np.zeros(n)]
    with one_core():
        return sweep(lambda i: float(likelihood(y, arrays, offset, i)), [[i] for i in range(30)], 1)


#: How each peer can simulate a likelihood.
VARIANTS = {"KFAS": ["Laplace"], "bssm": ["psi", "spdk"], "isssm": ["Laplace", "MEIS"]}


def variance():
    peers = [(peer, x) for peer, variants in VARIANTS.items() if has(peer) for x in variants]
    header("Log-likelihood", "by", "mean error", "sd", "ms", "variance times time, over ours")
    for name in POSTERIORS:
        build, point, exact = KNOWN[name]
        f = ssm.compile_likelihood(build())
        runs = {"ours": sweep(lambda i, f=f, p=point: f(p, i).value, [[i] for i in range(100)], 1)}
        for peer, variant in peers:
            if peer == "isssm":
                runs[f"{peer}, {variant}"] = by_isssm(name, point, variant)
            elif (peer, name) != ("KFAS", "sp500"):  # it has no such observations
                task = f"{peer.lower()}_likelihood"
                out = in_r("peers.R", task, name, variant, theta=[*point.values()])
                runs[f"{peer}, {variant}"] = out[:, 1], out[0, 0]
        for label, (values, seconds) in runs.items():
            cost = values.var() * seconds / (runs["ours"][0].var() * runs["ours"][1])
            error = values.mean() - exact
            verdict = cost if abs(error) < 1 else "wrong value"
            row(name, label, f"{error:.4f}", values.std(), 1e3 * seconds, verdict)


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
        "`EIS(16)`, estimates only": {"method": ssm.EIS(16), "draws": 0, "var_names": []},
        "estimates only": {"draws": 0, "var_names": []},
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
    with warnings.catch_warnings(action="ignore", category=ssm.ReliabilityWarning):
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
