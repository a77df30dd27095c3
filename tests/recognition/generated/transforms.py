"""Each of PyMC's transforms, with four values that lie in its range."""

import warnings

import numpy as np
from pymc.distributions import transforms as public
from pymc.logprob import transforms as derived

_ANY = np.array([0.3, -0.2, 0.5, 0.1])
_SHARES = np.array([0.1, 0.2, 0.3, 0.4])

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # PyMC 6 deprecates it
    _SUM_TO_1 = public.sum_to_1


def _above_the_mean(*inputs):
    return inputs[-2] - 1, None


#: By name, the transform and the values.
TRANSFORMS = {
    "log": (public.log, _SHARES),
    "log_exp_m1": (public.log_exp_m1, _SHARES),
    "logodds": (public.logodds, _SHARES),
    "circular": (public.circular, _ANY),
    "ordered": (public.ordered, _SHARES),
    "ordered, positive": (public.Ordered(positive=True), _SHARES),
    "ordered, descending": (public.Ordered(ascending=False), _SHARES[::-1]),
    "simplex": (public.simplex, _SHARES),
    "sum_to_1": (_SUM_TO_1, _SHARES),
    "ZeroSumTransform": (public.ZeroSumTransform([-1]), _ANY - _ANY.mean()),
    "Interval": (public.Interval(-1, 2), _ANY),
    "Interval, above": (public.Interval(-0.5, None), _ANY),
    "Interval, below": (public.Interval(None, 0.8), _ANY),
    "Interval, by a parameter": (public.Interval(bounds_fn=_above_the_mean), 2 + _ANY),
    "Chain": (public.Chain([public.log, public.ordered]), _SHARES),
    "Chain, of shares": (public.Chain([public.logodds, public.ordered]), _SHARES),
    "Sinh": (derived.SinhTransform(), _ANY),
    "Arcsinh": (derived.ArcsinhTransform(), _ANY),
    "Arctanh": (derived.ArctanhTransform(), _ANY),
    "Arccosh": (derived.ArccoshTransform(), 2 + _ANY),
    "Exp": (derived.ExpTransform(), 1 + _ANY),
    "Loc": (derived.LocTransform(lambda *inputs: 0.5), _ANY),
    "Scale": (derived.ScaleTransform(lambda *inputs: -2.0), _ANY),
}
#: Those that mix the values. PyMC lets a walk have no other.
OF_VECTORS = {x for x in TRANSFORMS if x.startswith(("ordered", "simplex", "sum", "Zero", "Chain"))}
#: Those that are the defaults of LKJCorr, LKJCholeskyCov and Wishart, and fit nothing else.
WITH_THEIR_DISTRIBUTIONS = {"CholeskyCorrTransform", "CholeskyCovPacked", "CholeskyCovTransform"}
