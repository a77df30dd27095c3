"""The part of each value of a process that is new at its time: its disturbance."""

from dataclasses import replace

import numpy as np

from ..latents.forms import Coefficients, Form
from ..latents.network import NORMAL, Network


def disturbance(network: Network, form: Form) -> Form:
    """Return a form's terms in the Normal shocks that it reads, directly or through one node."""
    definitions = Form.total((network.size,), network.definitions)
    is_normal = np.concatenate(network.kind) == NORMAL
    own = definitions.select(is_normal[definitions.variable]).take(form.variable)
    through_nodes = network.scale(own, Coefficients(form.entry, form.weight))
    placed = replace(through_nodes, element=form.element[through_nodes.element])
    return Form.total(form.shape, [form.select(is_normal[form.variable]), placed])
