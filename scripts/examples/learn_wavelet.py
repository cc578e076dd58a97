"""Learn an orthogonal wavelet by gradient, from curves that are smooth in one with no name."""

import argparse

import torch

import torchfclust as tfc

LENGTH, CLUSTERS = 64, 12
START = "db3"


def planted_case() -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """A filter, curves whose clusters use only its four coarsest levels, and their labels."""
    source = tfc.WaveletLikelihood(LENGTH, START, learn_wavelet=True)
    source.angles.data += torch.tensor([0.4, -0.3])
    low_pass, generator = source.low_pass().detach(), torch.Generator().manual_seed(0)
    basis = tfc.WaveletBasis(LENGTH, low_pass)
    coefficients = torch.randn(2 * CLUSTERS, LENGTH, generator=generator) * (basis.levels < 4)
    labels = torch.arange(2 * CLUSTERS).repeat_interleave(4)
    noise = 0.1 * torch.randn(len(labels), LENGTH, generator=generator)
    return low_pass, basis.synthesize(3 * coefficients)[labels] + noise, labels


def trained(
    likelihood: tfc.WaveletLikelihood, curves: torch.Tensor, labels: torch.Tensor, steps: int
) -> None:
    optimizer = torch.optim.LBFGS(
        likelihood.parameters(), max_iter=steps, line_search_fn="strong_wolfe"
    )

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        value = -likelihood(curves, labels) / len(curves)
        value.backward()
        return value

    optimizer.step(loss)


def held_out_scores(steps: int) -> list[float]:
    """The log likelihood for each curve of unseen clusters, under three wavelets.

    They are the start, the learned one and the planted one. Each has its other settings trained.
    """
    low_pass, curves, labels = planted_case()
    seen, scores = labels < CLUSTERS, []
    for wavelet, learn in ((START, False), (START, True), (low_pass, False)):
        likelihood = tfc.WaveletLikelihood(LENGTH, wavelet, learn_wavelet=learn, noise="shared")
        trained(likelihood, curves[seen], labels[seen], steps)
        scores.append(likelihood(curves[~seen], labels[~seen]).item() / int((~seen).sum()))
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    for name, score in zip(
        (START, "learned", "planted"), held_out_scores(parser.parse_args().steps), strict=True
    ):
        print(f"{name}: {score:.1f} nats for each held-out curve")
