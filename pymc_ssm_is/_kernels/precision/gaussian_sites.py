"""The density of the data, and the Gaussian sites that stand in for it.

Under the Gaussian law of a `QuadratureRule`, the quadratic nearest to a log density l has the slope
E l' and the curvature -E l''. The quadrature rule stays fixed while the hyperparameters move. So
the Gaussian sites change only with the density's own parameters, such as a dispersion, and no
search is
ever needed.
"""

from ..._arrays import Array, Ints
from ..compile.jit import entry, inline, loop, view
from ..dispatch import calls
from ..dispatch import density_tasks as tasks
from ..dispatch.density_tasks import FIRST_DERIVATIVE, LOG_DENSITY, SECOND_DERIVATIVE
from ..numerics.lanes import flat
from ..numerics.vectors import clear
from .structures import Gaussian, Inverse, QuadratureRule, Tables, Terms


@view
def prepared_for(P: Terms, lane: int) -> Array:
    return P.prepared[min(lane, P.prepared.shape[0] - 1)]


@inline
def _fill_raw(T: Tables, G: Gaussian, P: Terms, lane: int) -> None:
    """Work out the raw parameters that vary."""
    raw = flat(P.raw)
    for target in T.raw.target:
        raw[target] = 0.0
    for e in range(T.raw.target.size):
        raw[T.raw.target[e]] += T.raw.weight[e] * G.table[T.raw.entry[e], lane]


@inline
def prepare(table: Ints, T: Tables, G: Gaussian, P: Terms, lane: int) -> None:
    """Work out the density's parameters for one lane."""
    p = prepared_for(P, lane)
    _fill_raw(T, G, P, lane)
    calls.density(table, tasks.PREPARE, p, p, P.raw, p, p)


@loop
def _fit_lane(table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, lane: int) -> None:
    """Prepare one lane's parameters, and fit its Gaussian sites."""
    prepare(table, T, G, P, lane)
    p = prepared_for(P, lane)
    for k in range(T.n_sites):
        G.slope[k, lane] = G.F.curvature[k, lane] = 0.0

    width = T.site.size // T.repeats.size
    height = 0.0
    for node in range(R.weights.size):
        calls.density(table, tasks.DERIVATIVES, R.points[node:], p, p, P.out, p)
        for term in range(T.repeats.size):
            share = R.weights[node] * T.repeats[term]
            height += share * P.out[LOG_DENSITY, width * term]
            for i in range(width * term, width * (term + 1)):
                G.slope[T.site[i], lane] += share * P.out[FIRST_DERIVATIVE, i]
                G.F.curvature[T.site[i], lane] -= share * P.out[SECOND_DERIVATIVE, i]

    for k in range(T.n_sites):
        if G.F.curvature[k, lane] < R.floor:
            G.F.curvature[k, lane] = R.floor
        height += 0.5 * G.F.curvature[k, lane] * R.spread[k]
    G.height[0, lane] = height


@entry
def fit(table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, used: int) -> None:
    """Fit the Gaussian sites of the first `used` lanes. The others get copies of the first's."""
    for lane in range(used):
        _fit_lane(table, T, R, G, P, lane)
    for lane in range(used, G.height.shape[1]):
        G.height[0, lane] = G.height[0, 0]
        for k in range(T.n_sites):
            G.slope[k, lane] = G.slope[k, 0]
            G.F.curvature[k, lane] = G.F.curvature[k, 0]


@loop
def fit_rev(
    table: Ints, T: Tables, R: QuadratureRule, G: Gaussian, P: Terms, V: Inverse, lane: int
) -> None:
    """Add to the table's adjoint what the likelihood gains through one lane's Gaussian sites."""
    p = prepared_for(P, lane)
    width = T.site.size // T.repeats.size
    clear(P.prepared_bar)
    for node in range(R.weights.size):
        for term in range(T.repeats.size):
            share = R.weights[node] * T.repeats[term]
            for i in range(width * term, width * (term + 1)):
                k = T.site[i]
                shift = G.signal[k, lane] - R.centre[k]
                excess = shift * shift + V.variance[k, lane] - R.spread[k]
                is_free = G.F.curvature[k, lane] > R.floor
                P.weight[LOG_DENSITY, i] = share
                P.weight[FIRST_DERIVATIVE, i] = share * shift
                P.weight[SECOND_DERIVATIVE, i] = 0.5 * share * excess if is_free else 0.0
        calls.density(table, tasks.DERIVATIVES_REV, R.points[node:], P.weight, p, p, P.prepared_bar)

    _fill_raw(T, G, P, lane)
    clear(P.raw_bar)
    calls.density(table, tasks.PREPARE_REV, p, P.prepared_bar, P.raw, p, P.raw_bar)
    raw_bar = flat(P.raw_bar)
    for e in range(T.raw.target.size):
        G.table_bar[T.raw.entry[e], lane] += T.raw.weight[e] * raw_bar[T.raw.target[e]]
