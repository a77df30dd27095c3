"""Growth factors by region, tied together by commuters."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from .._errors import ModelError
from .._processes.linear_gaussian import LinearGaussian
from .._processes.structural import LocalLevel
from ._parts.families import dispersion
from ._reading import tables
from ._reading.messages import refuse
from ._reading.regions import by_region


def regional_effects(exchange: np.ndarray | Variable | None, dims: tuple[str, str]) -> Variable:
    """Return AR(1) effects (time, region) whose steps have the covariance sigma**2 P'P."""
    persistence = pm.Uniform("persistence", -1, 1)
    sigma = pm.HalfNormal("regional_sigma", 0.5)
    if exchange is None:
        start = pm.Normal.dist(0, sigma / pt.sqrt(1 - persistence**2))
        return pm.AR(
            "regional", persistence[None], sigma, init_dist=start, dims=dims[::-1], ar_order=1
        ).T
    _, region = dims
    identity = np.eye(len(pm.modelcontext(None).coords[region]))
    root = sigma * exchange.T
    start = root @ root.T / (1 - persistence**2)
    return LinearGaussian(
        "regional", persistence * identity, innovation_chol=root, init_cov=start, dims=dims
    )


def _commuting_shares(
    commuters: pd.DataFrame, residents: pd.Series | None, regions: pd.Index
) -> np.ndarray:
    """Return the share of each region's residents who work in each other region."""
    if not isinstance(commuters, pd.DataFrame):
        raise ModelError(
            "`commuters` must be a DataFrame, with homes as rows and workplaces as columns."
        )
    flows = by_region("commuters", commuters, regions)
    away = flows.to_numpy() * (1 - np.eye(len(regions)))
    if residents is None:
        if not np.diag(flows).all():
            raise ModelError(
                "Give `residents`, or put those who work in their home region on the diagonal of "
                "`commuters`."
            )
        residents = flows.sum(axis=1)
    residents = by_region("residents", residents, regions)
    if residents.ndim != 1:
        raise ModelError("`residents` must be a Series, indexed by region.")
    enough = (residents > 0) & (residents >= away.sum(axis=1))
    refuse(
        "residents", residents, ~enough, "That must be positive, and include those who commute out."
    )
    return np.asarray(away / residents.to_numpy()[:, None])


def regional_growth(
    cases: pd.DataFrame, commuters: pd.DataFrame | None = None, residents: pd.Series | None = None
) -> pm.Model:
    """Return a model of the weekly growth factor in each region.

    The log of `growth` is a national random walk plus a regional AR(1). A region's expected cases
    are its `growth` times last week's cases, after those are moved by an exchange matrix P. A share
    `mixing` of contacts spreads evenly over all regions. The rest follow the commuters, whose flows
    are divided by `home_weight`. The regional steps have the covariance `regional_sigma`**2 P'P.

    Parameters
    ----------
    cases : DataFrame
        Week by region. The first week is only the start of the second. Forecasts feed their own
        counts back.
    commuters : DataFrame, optional
        Home by workplace, where NaN is 0. Without it there is no `home_weight`.
    residents : Series, optional
        The workers who live in each region. By default the row sums of `commuters`, whose diagonal
        is used for nothing else.

    Returns
    -------
    pm.Model
        With the hyperparameters `persistence`, `national_sigma`, `regional_sigma`, `mixing`,
        `home_weight` and `dispersion`, the Deterministic `growth`, and the observed `cases`.

    Examples
    --------
    >>> model = ssm.epi.regional_growth(ssm.datasets.influenza().iloc[316:324, 20:30])
    >>> model.named_vars_to_dims["growth"]
    ('week', 'region')
    """
    cases = tables.whole_cases(cases)
    if cases.ndim != 2 or len(cases) < 3 or cases.shape[1] < 2:
        raise ModelError(
            "`cases` must be a DataFrame with at least three weeks as rows and two regions as "
            "columns."
        )
    regions = cases.columns
    totals = cases.sum(axis=1)
    refuse(
        "cases",
        totals,
        (totals > 0) & (totals.shift() == 0),
        "No region had a case the week before, so these have no infector. Start the table here.",
    )
    if commuters is None and residents is not None:
        raise ModelError("`residents` serves only together with `commuters`.")
    shares = None if commuters is None else _commuting_shares(commuters, residents, regions)

    dims = ("week", "region")
    stay = np.eye(len(regions))
    with pm.Model(coords={"week": cases.index[1:], "region": regions}) as model:
        counts = pm.Data("counts", cases.iloc[1:].to_numpy(), dims=dims)
        mixing = pm.Beta("mixing", 1, 9)
        if shares is not None:
            stay = stay + (shares - np.diag(shares.sum(axis=1))) / pm.Pareto("home_weight", 1, 1)
        exchange = mixing / len(regions) + (1 - mixing) * stay
        national = LocalLevel(
            "national", pm.HalfNormal("national_sigma", 0.3), init_sigma=1, dims="week"
        )
        growth = pm.Deterministic(
            "growth", pt.exp(national[:, None] + regional_effects(exchange, dims)), dims=dims
        )
        previous = pt.concatenate([pm.Data("earlier", cases.iloc[:1].to_numpy()), counts[:-1]])
        pm.NegativeBinomial(
            "cases", growth * (previous @ exchange), dispersion(), observed=counts, dims=dims
        )
    return model
