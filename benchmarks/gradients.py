"""The Laplace value and gradient, through a compiled PyMC model, at points that keep changing."""

import nonlinear
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from models import MODELS, POSTERIORS
from tools import has, header, in_r, row, sweep

import pymc_ssm_is as ssm


def compiled(model, value, gradient=True):
    inputs = model.value_vars
    parts = [value, *(pt.grad(value, inputs) if gradient else ())]
    out = pt.concatenate([x.ravel() for x in parts])
    f = model.compile_fn(out, inputs=inputs, mode="NUMBA", point_fn=False, on_unused_input="ignore")
    f.trust_input = True
    return f


def ours(model, method="laplace", gradient=True):
    marginal = ssm.marginalize(model, method=method, random_seed=1)
    return compiled(marginal, marginal.potentiallogp, gradient)


def points_for(name):
    rng = np.random.default_rng(0)
    if name == "panel":
        return [
            [np.array(x) for x in (*rng.normal([-2.5, -1.2], 0.1), rng.normal(size=20))]
            for _ in range(50)
        ]
    return [[np.array(rng.normal(*x)) for x in POSTERIORS[name].values()] for _ in range(50)]


def beside_tmb():
    if not has("TMB"):
        return
    points = {name: points_for(name) for name in POSTERIORS}
    out = in_r("tmb.R", **{f"{name}_points": x for name, x in points.items()})
    header("Laplace value and gradient", "ours, ms", "TMB, ms", "ratio", "largest difference")
    for name, theirs in zip(points, np.split(out, 2), strict=True):
        answers, seconds = sweep(ours(MODELS[name]()), points[name], 15)
        gap = abs(answers - theirs[1:, : answers.shape[1]]).max()
        assert gap < 1e-4
        row(name, 1e3 * seconds, 1e3 * theirs[0, 0], theirs[0, 0] / seconds, f"{gap:.0e}")


#: By model, its data, and the means and sds of points on the unconstrained scale.
NONLINEAR = {
    "theta_logistic": (
        nonlinear.log_counts,
        [-2.5, 0.7, 6.7, -2.4, -1.6],
        [0.2, 0.3, 0.05, 0.15, 0.06],
    ),
    "joint_volatility": (
        nonlinear.returns,
        [[2.8] * 3, [-1.45] * 3, [-1.0] * 3, [-1.35, -1.15, 0.8]],
        [0.3, 0.15, 0.15, 0.06],
    ),
}


def nonlinear_beside_tmb():
    if not has("TMB"):
        return
    header("Laplace value and gradient", "ours, ms", "TMB, ms", "ratio", "largest difference")
    rng = np.random.default_rng(0)
    for name, (data, means, sds) in NONLINEAR.items():
        points = [
            [np.array(rng.normal(*x)) for x in zip(means, sds, strict=True)] for _ in range(50)
        ]
        theirs = in_r("tmb_nonlinear.R", y=data(), points=np.reshape(points, (50, -1)))
        answers, seconds = sweep(ours(nonlinear.NONLINEAR[name](data())), points, 15)
        gap = abs(answers - theirs[1:]).max()
        assert gap < 1e-3
        row(name, 1e3 * seconds, 1e3 * theirs[0, 0], theirs[0, 0] / seconds, f"{gap:.0e}")


def beside_the_value():
    header("Gradient over value", "Laplace", "EIS")
    for name in ("van", "sp500", "panel"):
        model, ratios = MODELS[name](), []
        for method in ("laplace", "eis"):
            a, b = (sweep(ours(model, method, x), points_for(name))[1] for x in (True, False))
            ratios.append(a / b)
        row(name, *ratios)


def beside_extras():
    """A level and a drifting season for the log of UK gas consumption."""
    if not has("pymc_extras"):
        return
    from pymc_extras.statespace import structural as st

    y = np.log(ssm.datasets.ukgas())
    parts = st.LevelTrend(order=1, innovations_order=1, name="level")
    parts += st.TimeSeasonality(4, name="season") + st.MeasurementError("noise")
    theirs = parts.build(verbose=False)
    names = ["sigma_level", "sigma_season", "sigma_noise"]
    with pm.Model(coords=theirs.coords) as peer:
        for name in names:
            pm.HalfNormal(name, dims=theirs.param_dims.get(name))
        pm.Deterministic("P0", 100 * pt.eye(4))
        pm.Deterministic("initial_level", pt.zeros(1))
        pm.Deterministic("params_season", pt.zeros(3))
        theirs.build_statespace_graph(y)
    with pm.Model() as model:
        level, season, noise = map(pm.HalfNormal, names)
        signal = ssm.LocalLevel("level", level, init_sigma=10, shape=len(y))
        signal += ssm.Seasonal("season", 4, season, init_sigma=10, shape=len(y))
        pm.Normal("y", signal, noise, observed=y["gas"])
    points = np.random.default_rng(0).normal(-3, 0.2, (30, 3))
    a, seconds = sweep(ours(model), [[*map(np.array, x)] for x in points])
    shaped = [
        [np.array(x, ndmin=v.ndim) for x, v in zip(p, peer.value_vars, strict=True)] for p in points
    ]
    b, slower = sweep(compiled(peer, peer.observedlogp), shaped)
    assert abs(a - b).max() < 1e-2  # it adds a jitter to the covariances
    header(
        "Gaussian value and gradient", "ours, ms", "pymc-extras, ms", "ratio", "largest difference"
    )
    row("UK gas", 1e3 * seconds, 1e3 * slower, slower / seconds, f"{abs(a - b).max():.0e}")
