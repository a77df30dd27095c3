"""Random models of all that PyMC and PyTensor offer, checked against PyMC's own density.

The models:

- `distributions`, `transforms` and `operations`: the ingredients.
- `recipes`: which of them a seed gets.
- `models`: the PyMC model of a recipe.
- `idioms`: another generator, of common idioms with gaps, which must be accepted too.
- `seeds`: which seeds to run.

The check:

- `density`: PyMC's log density and its gradient.
- `laplace`: the dense Laplace approximation from those.
- `routes`: the package's density, by each engine and by the joint model.
- `comparison`: the verdict on each route.
"""
