"""Markov chains and discrete hyperparameters: beside statsmodels and nutpie, and on more data."""

import itertools
import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import statsmodels.api as sm
from growth import in_new_process, megabytes
from structured import CHAINS, compile_ours, largest_gap, least_ess, ours, theirs
from tools import cpu_timed, header, one_core, row, timed

import pymc_ssm_is as ssm

GNP = ssm.datasets.us_gnp()["growth"].to_numpy()
QUIET = {"random_seed": 1, "progressbar": False}
SEEDS = range(1, 6)


def _moves():
    """Return a transition matrix, and its stationary law."""
    leave = 1 - pm.Beta("stay", 8, 2, shape=2)
    return pt.stack([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]]), leave[::-1] / leave.sum()


def _chain(shape):
    moves, start = _moves()
    law = lambda last: pm.Categorical.dist(moves[last])  # noqa: E731
    return ssm.Markov("regime", pm.Categorical.dist(start), law, shape=shape)


def switching(order, y=GNP):
    """The deviations from a regime's mean are an AR(order). Hamilton's has order 4."""
    with pm.Model() as model:
        mean = pm.Normal("mean", [-0.5, 1], 0.5)[_chain(y.shape)]
        ar = pm.Normal("ar", 0, 0.3, shape=order) if order else None
        echo = sum(ar[k - 1] * (y - mean)[order - k : -k] for k in range(1, order + 1))
        pm.Normal("y", mean[..., order:] + echo, pm.HalfNormal("sigma"), observed=y[..., order:])
    return model


def scanned(order, in_logs=False):
    """The same by a forward pass, with all densities worked out before the scan."""
    windows = np.array([*itertools.product([0, 1], repeat=order + 1)])
    follows = (windows[:, None, 1:] == windows[None, :, :-1]).all(axis=-1)
    with pm.Model() as model:
        (moves, start), mean = _moves(), pm.Normal("mean", [-0.5, 1], 0.5)
        ar = pm.Normal("ar", 0, 0.3, shape=order) if order else None
        centre, first = mean[windows[:, -1]][None], start[windows[:, 0]]
        for k in range(1, order + 1):
            centre += ar[k - 1] * (GNP[order - k : -k, None] - mean[windows[:, -1 - k]])
            first *= moves[windows[:, k - 1], windows[:, k]]
        logs = pm.logp(pm.Normal.dist(centre, pm.HalfNormal("sigma")), GNP[order:, None])

        def scaled(densities, predicted, onwards):
            joint = predicted * densities
            return joint / joint.sum() @ onwards, pt.log(joint.sum())

        def logged(logs, predicted, onwards):
            total = pt.logsumexp(predicted + logs)
            return pt.logsumexp((predicted + logs - total)[:, None] + onwards, axis=0), total

        onwards = moves[windows[:, -1:], windows[:, -1]]
        _, increments = pytensor.scan(
            logged if in_logs else scaled,
            sequences=[logs if in_logs else pt.exp(logs)],
            outputs_info=[pt.log(first) if in_logs else first, None],
            non_sequences=[
                pt.where(follows, pt.log(onwards), -np.inf) if in_logs else onwards * follows
            ],
            return_updates=False,
        )
        pm.Potential("likelihood", increments.sum())
    return model


def change_point(n=110):
    rng, t = np.random.default_rng(0), np.arange(n)
    y = rng.poisson(np.where(t < 40 * n // 110, 3.0, 1.0) * np.exp(0.2 * np.sin(t / 5)))
    with pm.Model() as model:
        level, when = pm.Normal("level", 0.5, 1, shape=2), pm.DiscreteUniform("when", 1, n - 1)
        noise = ssm.ARMA("noise", ar=[0.7], sigma=pm.HalfNormal("sigma", 0.2), shape=n)
        pm.Poisson("y", pt.exp(pt.switch(t < when, level[0], level[1]) + noise), observed=y)
    return model


def outbreaks(n=200):
    rng, on = np.random.default_rng(0), [False]
    while len(on) < n:
        on.append(rng.random() < (0.8 if on[-1] else 0.05))
    y = rng.poisson(np.exp(2.5 + 0.04 * rng.normal(size=n).cumsum() + 0.7 * np.array(on)))
    with pm.Model() as model:
        baseline = ssm.LocalLevel("baseline", pm.HalfNormal("sigma", 0.05), init_sigma=3, shape=n)
        pm.Poisson("y", pt.exp(baseline + pm.Gamma("lift", 6, 8) * _chain(n)), observed=y)
    return model


def whole_degrees_of_freedom(n=250):
    y = np.random.default_rng(0).standard_t(6, n)
    with pm.Model() as model:
        h = ssm.LocalLevel("h", pm.HalfNormal("sigma", 0.2), init_sigma=1, shape=n)
        pm.StudentT("y", nu=pm.DiscreteUniform("nu", 2, 20), sigma=pt.exp(h / 2), observed=y)
    return model


def beside_statsmodels():
    def peer():
        return sm.tsa.MarkovAutoregression(GNP, 2, 4, switching_ar=False).fit().bse

    def median(function, arguments):
        return float(np.median([cpu_timed(function, *x)[1] for x in arguments]))

    def fit(model):
        return ssm.fit(model, **QUIET)

    header("Hamilton's fit", "ours, s", "statsmodels, s", "ratio")
    model = switching(4)
    fit(model)
    other = median(peer, [()] * 5)
    for name, models in (("again", [model] * 5), ("on a new model", [switching(4) for _ in SEEDS])):
        own = median(fit, [(x,) for x in models])
        row(name, own, other, other / own)


def beside_a_scan():
    """Take the medians over some seeds. Each of our calls is on a new model."""
    header("Model", "Scan", "ours, ESS/s", "nutpie", "ratio", "with its compilation", "gap in se")
    for order, in_logs in itertools.product((0, 4), (True, False)):
        names = [x.name for x in scanned(order).free_RVs]
        compile_ours(switching(order))
        nutpie.compile_pymc_model(scanned(order, in_logs))
        compiled, compiling = cpu_timed(nutpie.compile_pymc_model, scanned(order, in_logs))
        rates, gaps = [], []
        for seed in SEEDS:
            options = CHAINS | QUIET | {"model": switching(order), "random_seed": seed}
            own, seconds = cpu_timed(ssm.sample, cores=1, **options)
            peer, sampling = cpu_timed(theirs, compiled, "diag", seed=seed)
            size = least_ess(peer, names)
            rates.append(
                [least_ess(own, names) / seconds, size / sampling, size / (compiling + sampling)]
            )
            gaps.append(largest_gap(own, peer, names))
        own, peer, whole = np.median(rates, axis=0)
        labels = ("hamilton" if order else "two_means", "in logs" if in_logs else "scaled")
        row(*labels, own, peer, own / peer, own / whole, max(gaps))


def mixing():
    header("Model", "engine", "seconds", "least ESS of a hyperparameter")
    for build in (change_point, outbreaks, whole_degrees_of_freedom):
        compile_ours(build())
        result, seconds = cpu_timed(ours, build())
        names = [x for x in result.posterior if result.posterior[x][0, 0].size < 3]
        row(build.__name__, result.importance.attrs["engine"], seconds, least_ess(result, names))


def one_size(verb, series, length):
    """Print the seconds and the megabytes of one call, which keeps no paths."""

    def model(shape):
        rng = np.random.default_rng(0)
        regime = (rng.random(shape) < 0.05).cumsum(axis=-1) % 2
        return switching(0, rng.normal(2 * regime - 0.5).squeeze())

    call = {
        "fit": lambda x: ssm.fit(x, draws=0, **QUIET),
        "sample": lambda x: ours(x, var_names=[]),
    }[verb]
    with warnings.catch_warnings(action="ignore"):
        call(model((1, 100)))
    whole = model((series, length))
    before = megabytes("VmRSS")
    _, seconds = timed(call, whole)
    print(seconds, megabytes("VmHWM") - before)


def larger():
    header("Verb", "series", "length", "seconds", "memory, MB", "each over the row before")
    longer, wider = ([(1, 10**k) for k in (4, 5, 6)], [(10**k, 100) for k in (2, 3, 4)])
    for verb, sizes in itertools.product(("fit", "sample"), (longer, wider)):
        before = None
        for series, length in sizes:
            code = f"import regimes; regimes.one_size({verb!r}, {series}, {length})"
            now = np.array(in_new_process(code)[0].split(), dtype=float)
            ratios = "" if before is None else ", ".join(f"{x:.1f}" for x in now / before)
            row(verb, f"{series:,}", f"{length:,}", *now, ratios)
            before = now


def all_parts():
    with one_core():
        beside_statsmodels()
        beside_a_scan()
        mixing()
    larger()
