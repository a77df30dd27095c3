"""A generated model has PyMC's density and gradient on every route, or is declined.

For a long run, in which every engine compiles what it needs:

    SSM_GENERATED=5000 SSM_FIRST_SEED=0 pytest -rP tests/recognition/generated/test_generated.py
"""

import collections
import functools

import pymc as pm
import pytest

from . import distributions, operations, recipes
from .comparison import AGREED, DECLINED, FAILED, NOT_JUDGED, compare
from .models import build
from .seeds import IS_LONG_RUN, seeds
from .transforms import TRANSFORMS, WITH_THEIR_DISTRIBUTIONS

#: The seeds of one test. Within so many, each distribution and transform comes up in two roles.
BLOCK = len(recipes.LAWS)
_SEEDS = seeds(BLOCK)
#: About ten seconds' worth.
_QUICK = range(0 if IS_LONG_RUN else 16)
#: One seed in so many is checked in full, which takes several times as long.
_THOROUGH_EVERY = 32
#: Of a block, the least share that agrees on some engine, and on the joint route. About a quarter
#: of the models have latents that are discrete, bounded or not smooth, which no engine need take.
_LEAST_AGREED, _LEAST_AGREED_JOINTLY = 0.55, 0.8
#: Those that the Kalman and sparse engines each get without compiling are about a fifth.
_LEAST_AGREED_ON_EACH = 0.1


def _verdicts(recipe):
    is_thorough = recipe.seed % _THOROUGH_EVERY == _THOROUGH_EVERY - 1
    make = functools.partial(build, recipe)
    return compare(make, recipe.seed, is_thorough, may_compile=is_thorough or IS_LONG_RUN)


def _failures(recipe, verdicts):
    return [
        f"{recipe}, on the {route} route: {detail}"
        for route, (kind, detail) in verdicts.items()
        if kind == FAILED
    ]


@pytest.mark.parametrize("seed", _QUICK)
def test_one_model(seed):
    recipe = recipes.recipe(seed)
    assert not (failures := _failures(recipe, _verdicts(recipe))), "\n".join(failures)


def _agreeing(results, *routes):
    """Return the recipes that agree with PyMC on any of these routes."""
    return [
        recipe
        for recipe, verdicts in results.items()
        if any(verdicts[x].kind == AGREED for x in routes if x in verdicts)
    ]


def assert_agrees_beside_a_process(name):
    """Compare a law that was dealt only with latents for which PyMC has no density."""
    dealt = (recipes.recipe(seed) for seed in range(BLOCK))
    with_law = [x for x in dealt if name in {y.name for y in x.on_hyperparameters}]
    plain = [x._replace(on_latents=recipes.Ingredient("process", "0")) for x in with_law]
    results = {x: _verdicts(x) for x in plain}
    assert not [x for recipe, verdicts in results.items() for x in _failures(recipe, verdicts)]
    assert _agreeing(results, "kalman", "sparse", "nonlinear", "joint"), name


def _names(some_recipes):
    return {x.name for recipe in some_recipes for x in recipe.ingredients}


@pytest.mark.parametrize(
    "first",
    [pytest.param(x, marks=() if IS_LONG_RUN else pytest.mark.slow) for x in _SEEDS[::BLOCK]],
)
def test_a_block_of_models(first):
    block = range(first, min(first + BLOCK, _SEEDS.stop))
    results = {x: _verdicts(x) for x in map(recipes.recipe, block)}
    counts = collections.Counter((k, x.kind) for y in results.values() for k, x in y.items())
    for route in sorted({route for route, _ in counts}):
        print(route, {x: counts[route, x] for x in (AGREED, DECLINED, NOT_JUDGED, FAILED)})
    failures = [x for recipe, verdicts in results.items() for x in _failures(recipe, verdicts)]
    assert not failures, "\n".join(failures)
    if len(block) < BLOCK:
        return

    # Declining must not be the way to pass.
    on_an_engine = _agreeing(results, "kalman", "sparse", "nonlinear")
    jointly = _agreeing(results, "joint")
    assert len(on_an_engine) > _LEAST_AGREED * BLOCK
    assert len(jointly) > _LEAST_AGREED_JOINTLY * BLOCK
    for engine in ("kalman", "sparse", "nonlinear"):
        assert counts[engine, AGREED] > _LEAST_AGREED_ON_EACH * BLOCK, engine
    compared = _names(on_an_engine + jointly)
    assert [k for k, x in operations.FAMILIES.items() if compared.isdisjoint(x)] == []
    if not IS_LONG_RUN:
        for name in sorted({*distributions.FAMILIES, *TRANSFORMS} - compared):
            assert_agrees_beside_a_process(name)


def test_every_distribution_and_transform_of_pymc_is_an_ingredient():
    no_distributions = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
    other_names = {"DensityDist", "Lognormal", "WishartBartlett"}
    # One needs a package of its own, and the other has a random density.
    left_out = {"PolyaGamma", "Simulator"}
    wanted = {*pm.distributions.__all__} - no_distributions - other_names - left_out
    assert wanted <= distributions.KEYWORDS.keys()
    covered = {x.partition(",")[0] for x in TRANSFORMS} | WITH_THEIR_DISTRIBUTIONS
    assert {*pm.distributions.transforms.__all__} - {"Transform"} <= covered


@pytest.mark.parametrize("deck", [recipes.ON_LATENTS, recipes.LAWS, recipes.FORMULAS])
def test_every_ingredient_is_dealt_before_any_comes_again(deck):
    dealt = {x for seed in range(len(deck)) for x in recipes.recipe(seed).ingredients}
    assert {*deck} <= dealt


def test_no_two_operations_share_a_name():
    assert len(operations.OPERATIONS) == sum(map(len, operations.FAMILIES.values()))
