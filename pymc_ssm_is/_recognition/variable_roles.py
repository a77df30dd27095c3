"""What becomes of the other free variables, if the latents can be integrated out at all."""

from collections.abc import Collection

from .._errors import NotMarginalised, listed
from .model.gap_laws import can_be_left_out
from .model.snapshot import Snapshot


def check_gaussian(snapshot: Snapshot, latents: Collection[str]) -> None:
    """Refuse the latents whose prior a transform or a Potential changes."""
    for name in latents:
        if not snapshot.free[name].has_plain_values:
            raise NotMarginalised(f"'{name}' has a transform, so it may not be Gaussian.", [name])
    for name, potential in snapshot.potentials.items():
        if read := sorted(snapshot.reads(potential).intersection(latents)):
            raise NotMarginalised(
                f"The Potential '{name}' reads {listed(read)}, which a filter cannot take. Write "
                "it as an observed variable, for instance with pm.CustomDist.",
                read,
            )


def other_variables(snapshot: Snapshot, latents: Collection[str]) -> tuple[list[str], list[str]]:
    """Return the hyperparameters, and the predictive variables, which are drawn last.

    A predictive variable is one that no data depend on, and that follows a latent or fills a gap.
    """
    matters = snapshot.ancestors([*snapshot.conditions, *(snapshot.free[x].dist for x in latents)])
    hyperparameters: list[str] = []
    predictive: list[str] = []
    for name, x in snapshot.free.items():
        if name in latents:
            continue

        parents = snapshot.ancestors([x.dist])
        read = sorted(parents.intersection(latents))
        if read and name in matters:
            raise NotMarginalised(
                f"'{name}' depends on {listed(read)} and is neither observed nor a latent, so the "
                "latter cannot be integrated out. If it is continuous, name it in `latents` too.",
                read,
            )
        is_gap = snapshot.is_imputed(name) and can_be_left_out(snapshot, name)
        comes_later = bool(read or is_gap or parents.intersection(predictive))
        if comes_later and name not in matters:
            predictive.append(name)
        else:
            hyperparameters.append(name)
    return hyperparameters, predictive
