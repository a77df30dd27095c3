"""Leave-one-out densities from one Gaussian approximation.

Dividing a term's parabolas out of the EIS approximation leaves what all other data say of its
signals, the *cavity*. With the notation of `_kernels.approximation` the density is then

    E exp(f(delta)) / E exp(-lam delta + c delta**2 / 2),

where the first expectation comes from quadrature and the second has a closed form. It is exact for
Gaussian observations (Vehtari, Mononen, Tolvanen, Sivula and Winther 2016). An outlier pulls the
state far from where the cavity lies, and the other terms' parabolas do not hold that far. Its
density is the ratio of the likelihoods with and without it.
"""

import numpy as np

from ..._arrays import Array
from ..._density.source import site_signals
from ..._errors import ModelError
from ..._methods import EIS
from ..._ops.job import Driver, job_settings
from ..._recognition.build import build
from ..._recognition.model.missing import maskable, showing
from ..._recognition.state_space import LOCK, StateSpace
from ..._results.derived import take_draws
from ..._runtime import threads
from ..._types import Draws
from ..likelihood.estimator import Estimator
from ..smoothing import choose_smoother

#: Twice those of a proposal, since here the parabolas themselves are the answer.
_ROUNDS = 4
#: The cavity has this share of the posterior's precision, or else it is taken for flat.
_FLAT = 1e-11
#: An observation is an outlier if it moves its signals by this many sds of the cavity. The furthest
#: so many are checked at one draw, and corrected if they are off by this much.
_OUTLYING, _OUTLIERS, _OFF = 2.0, 50, 0.05
#: Sites in all the likelihoods for those corrections, a few seconds' worth.
_MOST_WORK = 10_000_000


def _from_summary(summary: Array, q: int) -> tuple[Array, Array]:
    """Return the log density of each term, and the squared distance that it moves its signals.

    The density is NaN if the other terms leave those undetermined.
    """
    _, lam, c, variance, level = summary.T.reshape(5, -1, q * (q + 1) // 2)
    if q == 1:
        left = (1 - c * variance)[:, 0]
        left[left < _FLAT] = np.nan
        pull = (lam**2 * variance)[:, 0] / left
        return level[:, 0] + 0.5 * (np.log(left) - pull), pull
    sums = np.array([np.isin(np.arange(q), members) for members in site_signals(q)], dtype=float)
    outer = sums[:, :, None] * sums[:, None, :]
    cov = (variance @ np.linalg.pinv(outer.reshape(len(sums), -1)).T).reshape(-1, q, q)
    slope, left = (lam @ sums)[..., None], np.eye(q) - np.tensordot(c, outer, 1) @ cov
    flat = np.linalg.eigvals(left).real.min(axis=1) < _FLAT
    left[flat] = np.eye(q)
    pull = (slope.mT @ cov @ np.linalg.solve(left, slope))[:, 0, 0]
    return np.where(flat, np.nan, level[:, 0] + 0.5 * (np.linalg.slogdet(left)[1] - pull)), pull


def _by_ratios(
    space: StateSpace, draws: Draws, count: int, places: list[tuple[str, int, int]]
) -> Array:
    """Return (draws, places) densities. A place is a variable, a term, and its number of terms."""
    with LOCK:
        masked = space.remembered(
            "masked", lambda: build(maskable(space.snapshot), space.latents, ())
        )
    values = []
    for place in (None, *places):
        masks = {}
        if place is not None:
            masks[place[0]] = np.ones(space.snapshot.observed[place[0]].data.shape)
            masks[place[0]].reshape(place[2], -1)[place[1]] = 0
        own = masked.on(showing(masked.snapshot, masks))
        estimator = Estimator(own, EIS(0, n_rounds=_ROUNDS))
        inputs, job = own.inputs_for(draws, count), estimator.job_for(0)
        values.append([estimator.run(x, job).value for x in inputs])
    with np.errstate(invalid="ignore"):
        return np.asarray(np.subtract(values[0], values[1:]).T)


def _correct(space: StateSpace, draws: Draws, name: str, flat: Array, far: np.ndarray) -> None:
    """Correct the columns `far` of a variable's densities (draws, terms)."""

    def errors(count: int, columns: np.ndarray) -> tuple[np.ndarray, Array]:
        rows, places = (
            choose_smoother.evenly_spaced(len(flat), count),
            [(name, i, flat.shape[1]) for i in columns],
        )
        gaps = (
            _by_ratios(space, take_draws(draws, rows), count, places) - flat[np.ix_(rows, columns)]
        )
        return rows, np.where(np.isfinite(gaps), gaps, 0.0)

    if (far := far[abs(errors(1, far)[1][0]) > _OFF]).size:
        affordable = _MOST_WORK // (far.size * space.program.total.sites)
        rows, found = errors(int(np.clip(affordable, 1, len(flat))), far)
        every = np.tile(found.mean(axis=0), (len(flat), 1))
        every[rows] = found
        flat[:, far] += every


def by_cavity(space: StateSpace, draws: Draws, count: int) -> Draws:
    q, inputs = space.program.density.signals, space.inputs_for(draws, count)
    driver = Driver.EIS_SCALAR if q == 1 else Driver.EIS_GENERAL
    job, estimator = (
        space.program.laplace._replace(driver=driver, settings=job_settings(rounds=_ROUNDS)),
        Estimator(space, EIS(0)),
    )

    def one(i: int) -> tuple[Array, Array]:
        outcome = estimator.checked(estimator.run(inputs[i], job, summary=5), take_draws(draws, i))
        return _from_summary(outcome.summary, q)

    found = np.array(threads.each(one, range(count)))[..., np.argsort(space.term_order)]
    terms, pulls = found[:, 0], found[:, 1].mean(axis=0)
    least = max([_OUTLYING**2, *np.sort(pulls)[-_OUTLIERS - 1 : -_OUTLIERS]])
    shape, out = space.snapshot.evaluator.shape, Draws()
    for sites, numbers in space.observed_batches():
        name, own = sites.source.name, shape(sites.source.logp)
        if (unknown := np.isnan(terms[:, numbers]).any(axis=0)).any():
            position = [int(i) for i in np.unravel_index(sites.at[unknown.argmax()], own)]
            raise ModelError(
                f"'{name}' at position {position} has no density given the other data, since it "
                "alone determines a diffuse state. Give that a finite init_sigma."
            )
        flat = out.setdefault(name, np.zeros((count, *own))).reshape(count, -1)
        flat[:, sites.at] = terms[:, numbers]
        if not space.gaussian and (far := sites.at[pulls[numbers] > least]).size:
            _correct(space, draws, name, flat, far)
    return out
