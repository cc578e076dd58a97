"""Missing points, and the coefficients that lie mostly on them.

Alternating between the two mixes slowly: given the missing points, such a coefficient moves by
about the noise, however wide its posterior is. So a Metropolis move first changes all such
coefficients of a curve with its missing points integrated out, and then those are drawn.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import Moves, State, select_chains
from torchfclust.kernels.metropolis import accepts, select
from torchfclust.models.local.coefficients import Coefficients, Transformed
from torchfclust.models.local.scalar_atoms import allocate


def draw_gaps(
    data: Coefficients, state: State, weights: Tensor, generator: Generator
) -> tuple[State, Moves]:
    """New labels and scaling coefficients for the curves with gaps, then new missing points."""
    chains = len(weights)
    whole = state | {"weights": weights, "points": data.gappy_points.expand(chains, -1, -1)}
    tiles = [
        _draw_tile(data, select_chains(whole, tile), generator) for tile in data.chain_tiles(chains)
    ]
    update = {name: torch.cat([tile[name] for tile in tiles]) for name in tiles[0]}
    return update, {"gap": (update.pop("accepted"), update.pop("proposed"))}


def _draw_tile(data: Coefficients, state: State, generator: Generator) -> State:
    atoms, rows, noise = state["atoms"], data.gappy, state["variance"].sqrt()[..., None]
    labels, scaling = state["labels"][..., rows].long(), state["heights"][..., rows]
    steps = Transformed(*(noise * size for size in data.step_sizes))

    # Add noise to a value, then draw from the prior given that noisy value. This is reversible
    # under the prior, so the acceptance ratio is that of the observed points' likelihoods.
    values = atoms.gather(2, labels)
    noisy = values + steps.details * random.normal(values.shape, values, generator)
    drawn = allocate(noisy, labels, atoms, state["weights"], generator, steps.details)
    new_labels = torch.where(steps.details > 0, drawn, labels)
    kept = data.scaling_variance / (data.scaling_variance + steps.scaling.square())
    jitter = (data.scaling_variance * (1 - kept.square())).sqrt()
    new_scaling = kept * scaling + jitter * random.normal(scaling.shape, scaling, generator)

    before = data.synthesize(Transformed(scaling, values))
    after = data.synthesize(Transformed(new_scaling, atoms.gather(2, new_labels)))
    gain = data.misfit(state["points"] - before) - data.misfit(state["points"] - after)
    accepted = accepts(gain / (2 * state["variance"]), generator)

    def chosen(name: str, new: Tensor, old: Tensor) -> Tensor:
        return state[name].index_copy(2, rows, new.where(accepted[:, None], old).to(state[name]))

    signal = select(accepted, after, before)
    proposed = (new_labels != labels).any(1)
    return {
        "accepted": accepted & proposed,
        "proposed": proposed,
        "labels": chosen("labels", new_labels, labels),
        "heights": chosen("heights", new_scaling, scaling),
        "imputed": data.draw_missing(signal, state["variance"], generator),
    }
