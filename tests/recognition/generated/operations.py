"""PyTensor's operations, each as a function of `x` (4,), a real `a` and a whole `k` from 1 to 3.

Each returns one number or four, whatever lengths it goes through. They serve for hyperparameters
and for latents alike. An operation that the installed PyTensor lacks is left out.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.scan.utils import until

from pymc_ssm_is._compat import IfElse

_T = np.arange(4)
_W = np.array([0.5, -1.0, 0.25, 0.8])
_MATRIX = np.array([[1, 0.5, 0, -1], [0, 0, 0, 0], [0.3, 0, 2, 0], [0, -1, 0.5, 1]]) / 2
la = pt.linalg


def _above(x):
    return pt.softplus(x) + 0.2


def _share(x):
    return pt.sigmoid(x)


def _within_1(x):
    return 0.9 * pt.tanh(x)


def _by_name(module, names, call, suffix=""):
    """Return the functions of a module that have these names, each called in one way."""

    def operation(function):
        return lambda x, a, k: call(function, x, a)

    return {x + suffix: operation(getattr(module, x)) for x in names.split() if hasattr(module, x)}


ELEMENTWISE = {
    **_by_name(
        pt,
        "abs arcsinh arctan cos cosh deg2rad erf erfc erfcx exp exp2 expm1 i0 i1 j0 j1 neg sigmoid "
        "sin sinh softplus square tanh nan_to_num",
        lambda f, x, a: f(x),
    ),
    **_by_name(
        pt,
        "log log2 log10 log1p sqrt reciprocal gamma gammaln digamma tri_gamma",
        lambda f, x, a: f(_above(x)),
    ),
    **_by_name(pt, "arccos arcsin arctanh erfinv tan", lambda f, x, a: f(_within_1(x))),
    **_by_name(pt, "add sub mul maximum minimum arctan2 logaddexp", lambda f, x, a: f(x, a)),
    **_by_name(pt, "owens_t", lambda f, x, a: f(x, a)),
    **_by_name(pt, "gammainc gammaincc", lambda f, x, a: f(_above(a), _above(x))),
    **_by_name(pt, "iv ive jv kv kve", lambda f, x, a: f(1.5, 1 + _above(x))),
    **_by_name(pt, "gammaincinv gammainccinv", lambda f, x, a: f(2.0, _share(x))),
    **_by_name(pt, "log1mexp ndtri_exp", lambda f, x, a: f(-_above(x))),
    **_by_name(pt.special, "xlogy xlog1py", lambda f, x, a: f(_T, _above(x))),
    **_by_name(pt.special, "beta betaln poch", lambda f, x, a: f(1 + _above(x), _above(a))),
    **_by_name(pm.math, "logit probit erfcinv", lambda f, x, a: f(_share(x))),
    "invprobit": lambda x, a, k: pm.math.invprobit(x),
    "logdiffexp": lambda x, a, k: pm.math.logdiffexp(x, x - _above(a)),
    "arccosh": lambda x, a, k: pt.arccosh(1 + _above(x)),
    "polygamma": lambda x, a, k: pt.polygamma(2, 1 + _above(x)),
    "betainc": lambda x, a, k: pt.betainc(2.0, _above(a), _share(x)),
    "betaincinv": lambda x, a, k: pt.betaincinv(2.0, 3.0, _share(x)),
    "gammainc, by its shape": lambda x, a, k: pt.gammainc(_above(x), 1.5),
    "hyp2f1": lambda x, a, k: pt.hyp2f1(0.5, 1.0, 2.5, 0.5 * _within_1(x)),
    "divide": lambda x, a, k: x / (1 + a**2) + a / (2 + x**2),
    "cube": lambda x, a, k: x**3 / 3,
    "power of a variable": lambda x, a, k: _above(x) ** a,
    "power of a number": lambda x, a, k: 2.0**x,
    "whole power": lambda x, a, k: (x / 2) ** k,
    "clip": lambda x, a, k: pt.clip(x, -0.3, _above(a)),
    "switch": lambda x, a, k: pt.switch(x > a, x, 0.3 * x),
    "switch by time": lambda x, a, k: pt.switch(pt.lt(_T, k), x, a),
    "to float32 and back": lambda x, a, k: x * pt.cast(pt.cast(k, "float32") / 2, "float64"),
}
ROUNDING = {
    **_by_name(pt, "floor ceil round trunc sign", lambda f, x, a: 0.3 * f(2 * x) + x),
    **_by_name(pt, "lt le gt ge eq neq isclose", lambda f, x, a: x * (0.5 + f(x, a))),
    **_by_name(pt, "and_ or_ xor", lambda f, x, a: x * (0.5 + f(x > 0, a > 0))),
    **_by_name(pt, "mod floor_div", lambda f, x, a: 0.3 * f(x, -0.7) + 0.3 * f(a, 0.7)),
    **_by_name(pt, "isnan isinf", lambda f, x, a: pt.switch(f(pt.log(x * _T)), a, x)),
    "not": lambda x, a, k: x * (0.5 + ~(x > a)),
    "to integers": lambda x, a, k: x + 0.3 * pt.cast(3 * x, "int64"),
    "whole division": lambda x, a, k: x * (1 + (-k) // 2 + (-k) % 3) / 2,
}
REDUCTIONS = {
    **_by_name(pt, "sum mean prod max min var std median ptp logsumexp", lambda f, x, a: f(x)),
    **_by_name(
        pt,
        "sum prod max var logsumexp",
        lambda f, x, a: pt.tile(f(x.reshape((2, 2)), axis=0), 2),
        " of columns",
    ),
    **_by_name(pt, "cumsum cumprod sort", lambda f, x, a: f(x)),
    **_by_name(pt, "any all", lambda f, x, a: x * (0.5 + f(x > a))),
    **_by_name(pt, "argmax argmin argsort", lambda f, x, a: x + 0.2 * f(x)),
    **_by_name(pt.special, "softmax log_softmax", lambda f, x, a: f(x, axis=-1)),
    "cumsum of rows": lambda x, a, k: x.reshape((2, 2)).cumsum(axis=1).ravel(),
    "diff": lambda x, a, k: pt.diff(x, n=2).sum(),
    "norm": lambda x, a, k: la.norm(x - 1),
    "norm 1": lambda x, a, k: la.norm(x - 1, 1),
    "convolve": lambda x, a, k: pt.signal.convolve1d(x, pt.stack([a, 0.5]))[:4],
    "convolve with itself": lambda x, a, k: pt.signal.convolve1d(x, x[:2], mode="valid").sum(),
    "interp": lambda x, a, k: pt.interp(x, [-1.0, 0.2, 1.0], [0.0, 1.0, 0.5]),
}
INDEXING = {
    "element": lambda x, a, k: x[-2],
    "reversed": lambda x, a, k: x[::-1],
    "stride": lambda x, a, k: x[1::2].sum(),
    "empty slice": lambda x, a, k: x + x[3:1].sum(),
    "repeated indices": lambda x, a, k: x[[0, 0, -1, 2]],
    "two indices": lambda x, a, k: x.reshape((2, 2))[[0, 1, 1, 0], [1, 1, 0, 1]],
    "mask": lambda x, a, k: x[_W > 0].mean(),
    "set": lambda x, a, k: x[1:3].set(a),
    "set twice": lambda x, a, k: x[[1, 3, 1]].set(pt.stack([0.5, a, 0.5])),
    "add twice": lambda x, a, k: x[[1, 3, 1]].inc(x[:3] * a),
    "set by mask": lambda x, a, k: x[_W > 0].set(0.0) + x[0],
    "take": lambda x, a, k: pt.take(x, [3, -1, 2, 0]),
    "take along": lambda x, a, k: pt.take_along_axis(x, pt.as_tensor([3, 0, 0, 1]), 0),
    "choose": lambda x, a, k: pt.choose([0, 1, 1, 0], pt.stack([x, a * x[::-1]])),
    "diagonal": lambda x, a, k: pt.diagonal(x[:, None] * _W, 1).sum(),
    "triangle": lambda x, a, k: pt.tril(_W[:, None] * x).sum(1),
    "fill diagonal": lambda x, a, k: pt.fill_diagonal(x.reshape((2, 2)), a).ravel(),
}
VARIABLE_INDEXING = {
    "element k": lambda x, a, k: x[k],
    "indices from k": lambda x, a, k: x[(_T * k) % 4],
    "set element k": lambda x, a, k: x[k].set(a),
    "set from k": lambda x, a, k: x[k:].set(a),
    "roll by k": lambda x, a, k: pt.roll(x, k),
    "largest": lambda x, a, k: x[pt.argmax(x)],
    "in order": lambda x, a, k: x[pt.argsort(x)],
    "index from a real": lambda x, a, k: x[pt.cast(a > 0.3, "int64")],
    "set by own mask": lambda x, a, k: x[x > a].set(0.1),
    "search": lambda x, a, k: x[pt.searchsorted([-0.2, 0.3, 0.8], a)],
}
VARIABLE_LENGTHS = {
    "mean from k": lambda x, a, k: x[k:].mean(),
    "sum to k": lambda x, a, k: x[:k].sum(),
    "variance to k": lambda x, a, k: x[: k + 1].var(),
    "stride k": lambda x, a, k: x[::k].mean(),
    "mean by a mask of k": lambda x, a, k: x[pt.lt(_T, k)].mean(),
    "mean by a mask of a real": lambda x, a, k: x[pt.lt(_T - 1, 3 * _share(2 * a) - 1)].mean(),
    "sum by own mask": lambda x, a, k: x[x > 0].sum(),
    "count by own mask": lambda x, a, k: x + 0.2 * x[x > 0].shape[0],
    "range of k": lambda x, a, k: x * pt.arange(k + 1).mean(),
    "ones of k": lambda x, a, k: x * pt.ones(k).sum() / 2,
    "ones like a slice": lambda x, a, k: x * pt.ones_like(x[k:]).sum() / 2,
    "repeat k times": lambda x, a, k: pt.repeat(x, k)[:4],
    "joined at k": lambda x, a, k: pt.concatenate([x[k:], a * x[:k]]),
    "eye of k": lambda x, a, k: x * pt.eye(k).mean(),
    "nonzero": lambda x, a, k: x + 0.1 * pt.flatnonzero(x > a).sum(),
    "unique": lambda x, a, k: x * pt.unique(_T // k).size / 4,
    "bincount": lambda x, a, k: x * pt.bincount(_T // k).mean() / 2,
}
JOINS = {
    "concatenate": lambda x, a, k: pt.concatenate([x[2:], [a], x[:1] ** 2]),
    "stack": lambda x, a, k: pt.stack([x[1], a, 0.0, x[0] * a]),
    "stack of rows": lambda x, a, k: pt.stack([x, a * _W], axis=1).ravel()[2:6],
    "split": lambda x, a, k: pt.concatenate(pt.split(x, [1, 3], n_splits=2)[::-1]),
    "tile": lambda x, a, k: pt.tile(x[:2], 2),
    "repeat": lambda x, a, k: pt.repeat(x, [2, 0, 1, 1]),
    "roll": lambda x, a, k: pt.roll(x, -1),
    "transpose": lambda x, a, k: x.reshape((2, 2)).T.ravel(),
    "broadcast": lambda x, a, k: pt.broadcast_to(x[:2, None], (2, 2)).ravel(),
    "full": lambda x, a, k: pt.full_like(x, a) * x[0] + pt.zeros_like(x),
    "pad": lambda x, a, k: pt.pad(x[:2], 1, mode="constant", constant_values=a),
    "pad by the edge": lambda x, a, k: pt.pad(x[:2], 1, mode="edge"),
    "linspace": lambda x, a, k: pt.linspace(x[0], a, 4),
    "packed triangle": lambda x, a, k: pm.expand_packed_triangular(2, x[:3]).ravel(),
}


def _square(x):
    return 0.5 * pt.tanh(x).reshape((2, 2)) + 1.5 * np.eye(2)


def _definite(x):
    return _square(x) @ _square(x).T


LINEAR_ALGEBRA = {
    **_by_name(la, "inv pinv expm", lambda f, x, a: 0.3 * f(_square(x)).ravel()),
    **_by_name(la, "det trace", lambda f, x, a: f(_square(x))),
    "dot": lambda x, a, k: x @ _W,
    "dot with itself": lambda x, a, k: x @ x[::-1],
    "matrix times vector": lambda x, a, k: (a * _MATRIX) @ x,
    "matrix times matrix": lambda x, a, k: (x.reshape((2, 2)) @ _square(x)).ravel(),
    "batched product": lambda x, a, k: (_MATRIX.reshape(2, 4, 2) @ x.reshape((2, 2, 1)))[1, :, 0],
    "tensordot": lambda x, a, k: pt.tensordot(_MATRIX.reshape(4, 2, 2), x.reshape((2, 2))),
    "einsum": lambda x, a, k: pt.einsum("ij,j,i->i", _MATRIX, x, _W),
    "kron": lambda x, a, k: la.kron(x[None, :2], x[2:, None]).ravel(),
    "block diagonal": lambda x, a, k: la.block_diag(_square(x), pt.eye(2) * a) @ _W,
    "diag": lambda x, a, k: pt.diag(x) @ _W,
    "matrix power": lambda x, a, k: 0.1 * la.matrix_power(_square(x), 3).ravel(),
    "cholesky": lambda x, a, k: la.cholesky(_definite(x)).ravel(),
    "upper cholesky": lambda x, a, k: la.cholesky(_definite(x), lower=False).ravel(),
    "slogdet": lambda x, a, k: la.slogdet(-_square(x)[::-1])[1],
    "solve": lambda x, a, k: la.solve(_square(x), _W.reshape(2, 2)).ravel(),
    "solve for x": lambda x, a, k: la.solve(_MATRIX + (2 + a**2) * np.eye(4), x),
    "solve with a pivot": lambda x, a, k: la.solve((_square(x) * np.tri(2))[:, ::-1], x[:2]).sum(),
    "solve, definite": lambda x, a, k: la.solve(_definite(x), x[:2], assume_a="pos").sum(),
    "solve, triangular": lambda x, a, k: la.solve_triangular(_square(x), x[:2], lower=True).sum(),
    "solve, upper": lambda x, a, k: la.solve_triangular(_square(x), x[:2], lower=False).sum(),
    "solve, unit diagonal": lambda x, a, k: la.solve_triangular(
        _square(x), x[:2], lower=True, unit_diagonal=True
    ).sum(),
    "cho_solve": lambda x, a, k: la.cho_solve((_square(x) * np.tri(2), True), x[:2]).sum(),
    "eigh": lambda x, a, k: la.eigh(_definite(x) + np.diag([0, 3]))[0][0],
    "svd": lambda x, a, k: la.svd(_square(x) + np.diag([0, 3]), compute_uv=False)[1],
    "qr": lambda x, a, k: la.qr(_square(x))[1].ravel(),
    "lyapunov": lambda x, a, k: la.solve_discrete_lyapunov(0.3 * _square(x), np.eye(2)).ravel(),
}


def _ifelse(condition, then, otherwise):
    return IfElse(n_outs=1)(pt.as_tensor(condition), then, otherwise)


CONDITIONS = {
    "ifelse by a real": lambda x, a, k: _ifelse(a > 0.3, x, -x),
    "ifelse by k": lambda x, a, k: _ifelse(k > 1, pt.sin(x), a * x),
    "ifelse by x": lambda x, a, k: _ifelse(x[0] > 0, 2 * x, x[::-1]),
    "ifelse by a constant": lambda x, a, k: _ifelse(np.int8(0), x**2, a * x),
    "ifelse as a guard": lambda x, a, k: _ifelse(a > 0.3, x * pt.sqrt(a - 0.3), x),
}


def _scan(step, sequences=(), starts=None, others=(), **options):
    return pytensor.scan(step, sequences, starts, others, return_updates=False, **options)


_ZERO = np.float64(0.0)


def _halving(last, a):
    return 0.5 * last, until(last < 0.3 * _above(2 * a))


def _until_positive(now, last):
    return 0.5 * last + now, until(now > 0)


SCANS = {
    "scan, linear": lambda x, a, k: _scan(lambda u, y, a: u + _share(a) * y, [x], [_ZERO], [a]),
    "scan, nonlinear": lambda x, a, k: _scan(lambda u, y: u + 0.5 * pt.sin(y), [x], [a]),
    "scan, no state": lambda x, a, k: _scan(lambda u, w: w * pt.tanh(u), [x, pt.as_tensor(_W)]),
    "scan, no sequence": lambda x, a, k: _scan(lambda y, b: b * y, [], [x[0]], [x[1]], n_steps=4),
    "scan, backwards": lambda x, a, k: _scan(lambda u, y: u - y / 2, [x], [a], go_backwards=True),
    "scan, two taps": lambda x, a, k: _scan(
        lambda u, y2, y1: u + 0.5 * y1 - 0.3 * y2,
        [x],
        [{"initial": pt.stack([a, 0.2]), "taps": [-2, -1]}],
    ),
    "scan, a far tap": lambda x, a, k: _scan(
        lambda u, y3: u * pt.cos(y3), [x], [{"initial": a * _W[:3], "taps": [-3]}]
    ),
    "scan, taps of a sequence": lambda x, a, k: _scan(
        lambda before, after, y: 0.5 * y + after - before, [{"input": x, "taps": [-1, 1]}], [a]
    ).sum(),
    "scan, two states": lambda x, a, k: _scan(lambda u, y, z: (y + z, u), [x], [_ZERO, a])[0],
    "scan, a vector state": lambda x, a, k: _scan(lambda y: _MATRIX @ y, [], [x], n_steps=2)[-1],
    "scan, an index": lambda x, a, k: _scan(
        lambda t, y, x: x[t] - y, [pt.arange(4)[::-1]], [_ZERO], [x]
    ),
    "scan, k steps": lambda x, a, k: _scan(lambda y: 0.7 * y, [], [x], n_steps=k).mean(0),
    "scan until, by a real": lambda x, a, k: (
        x * _scan(_halving, [], [np.float64(1.0)], [a], n_steps=8).mean() * 3
    ),
    "scan until, by x": lambda x, a, k: _scan(_until_positive, [x], [_ZERO]).mean(),
    "scan until, last value": lambda x, a, k: _scan(_until_positive, [x], [a])[-1],
}

_DOSES = np.array([0.0, 0.0, 1.0, 2.5])
_LARGE = np.array([-800.0, -40.0, 40.0, 800.0])
#: Formulas that are finite, with a finite gradient, only if they are rewritten or read with care.
EDGES = {
    "log(1 + exp)": lambda x, a, k: pt.log(1 + pt.exp(x + _LARGE)) / 800,
    "log(sigmoid)": lambda x, a, k: pt.log(_share(x + _LARGE)) / 800,
    "log(1 - sigmoid)": lambda x, a, k: pt.log(1 - _share(x + _LARGE)) / 800,
    "1 / (1 + exp)": lambda x, a, k: 1 / (1 + pt.exp(x + _LARGE)),
    "exp / (1 + exp)": lambda x, a, k: pt.exp(x + _LARGE) / (1 + pt.exp(x + _LARGE)),
    "log(sum(exp))": lambda x, a, k: pt.log(pt.exp(x + 800).sum()) - 800,
    "log(exp + exp)": lambda x, a, k: pt.log(pt.exp(x + _LARGE) + pt.exp(a)) / 800,
    "log(softmax)": lambda x, a, k: pt.log(pt.special.softmax(x + _LARGE, axis=-1)) / 800,
    "log(exp)": lambda x, a, k: pt.log(pt.exp(x + _LARGE)) - _LARGE,
    "log(erfc)": lambda x, a, k: pt.log(pt.erfc(x + _LARGE / 20)) / 800,
    "log(1 - exp)": lambda x, a, k: pt.log(1 - pt.exp(-1e-20 * _above(x))) + 46,
    "log(1 + tiny)": lambda x, a, k: 1e20 * pt.log(1 + 1e-20 * x),
    "exp(tiny) - 1": lambda x, a, k: 1e20 * (pt.exp(1e-20 * x) - 1),
    "logit(sigmoid)": lambda x, a, k: pt.special.logit(_share(x + _LARGE)) - _LARGE,
    "power of zeros": lambda x, a, k: _DOSES ** _above(x) / 3,
    "power 0 of zeros": lambda x, a, k: (x * _DOSES) ** np.array([0, 1, 2, 0]),
    "guarded log": lambda x, a, k: pt.switch(_DOSES > 0, pt.log(_above(x) * _DOSES), 0),
    "guarded root": lambda x, a, k: pt.switch(x > 0, x * pt.sqrt(x) ** 3, 0),
    "guarded division": lambda x, a, k: pt.switch(_DOSES > 0, x / _DOSES, a),
    "product with a zero": lambda x, a, k: (x * _DOSES[::-1]).cumprod() + (x * _T).prod(),
    "negative factor": lambda x, a, k: 2 / (3 - 0.1 * pt.tanh(a - 0.3) * _W * pt.exp(x / 2)),
    "log of two negatives": lambda x, a, k: pt.log(-_above(a) * -pt.exp(x)),
    "log of a negative ratio": lambda x, a, k: pt.log((-1 - x**2) / (-_above(a))),
    "log of a square": lambda x, a, k: pt.log((x - 8) ** 2),
    "root of a square": lambda x, a, k: pt.sqrt((x - 8) ** 2) - 8,
    "negative base": lambda x, a, k: (-_above(x)) ** -1.0 / 3 + (-_above(a)) ** 3 / 9,
    "infinite bound": lambda x, a, k: pt.minimum(x, np.array([np.inf, 9, np.inf, 9])),
    "exp of minus infinity": lambda x, a, k: pt.exp(x + np.array([0, -np.inf, 0, -np.inf])),
}

FAMILIES = {
    "elementwise": ELEMENTWISE,
    "rounding": ROUNDING,
    "reductions": REDUCTIONS,
    "indexing": INDEXING,
    "variable indexing": VARIABLE_INDEXING,
    "variable lengths": VARIABLE_LENGTHS,
    "joins": JOINS,
    "linear algebra": LINEAR_ALGEBRA,
    "conditions": CONDITIONS,
    "scans": SCANS,
    "edges": EDGES,
}
OPERATIONS = {name: f for family in FAMILIES.values() for name, f in family.items()}
