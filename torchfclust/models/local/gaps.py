"""Missing points, and the coefficients that lie mostly on them.

Drawn in turn, the two pin each other: such a coefficient moves by about the noise in a sweep,
however little is known of it. So those of a curve first move together, by steps that suit the
prior, and the curve's observed points alone accept or refuse them.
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
    """New labels and heights for the curves with gaps, then new missing points."""
    chains = len(weights)
    whole = state | {"weights": weights, "points": data.gappy_points.expand(chains, -1, -1)}
    tiles = [
        _draw_tile(data, select_chains(whole, tile), generator) for tile in data.chain_tiles(chains)
    ]
    update = {name: torch.cat([tile[name] for tile in tiles]) for name in tiles[0]}
    return update, {"gap": (update.pop("accepted"), update.pop("proposed"))}


def _draw_tile(data: Coefficients, state: State, generator: Generator) -> State:
    atoms, rows, noise = state["atoms"], data.gappy, state["variance"].sqrt()[..., None]
    labels, heights = state["labels"][..., rows].long(), state["heights"][..., rows]
    steps = Transformed(*(noise * freedom for freedom in data.freedom))

    # A noisy look at a value, then a draw given that look alone, is reversible under the prior.
    values = atoms.gather(2, labels)
    looks = values + steps.details * random.normal(values.shape, values, generator)
    drawn = allocate(looks, labels, atoms, state["weights"], generator, steps.details)
    new_labels = torch.where(steps.details > 0, drawn, labels)
    kept = data.height_variance / (data.height_variance + steps.heights.square())
    jitter = (data.height_variance * (1 - kept.square())).sqrt()
    new_heights = kept * heights + jitter * random.normal(heights.shape, heights, generator)

    before = data.synthesize(Transformed(heights, values))
    after = data.synthesize(Transformed(new_heights, atoms.gather(2, new_labels)))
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
        "heights": chosen("heights", new_heights, heights),
        "imputed": data.draw_missing(signal, state["variance"], generator),
    }
