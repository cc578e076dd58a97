"""Whether a run can be trusted, in numbers and in plain words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchfclust.errors import InputError
from torchfclust.posterior.diagnostics.agreement import MIN_HALVES_ARI, Agreement, compare_chains
from torchfclust.posterior.diagnostics.convergence import (
    MIN_DRAWS,
    as_trace,
    effective_sample_size,
    nested_rhat,
    rank_rhat,
)

MAX_RHAT = 1.05
MIN_ESS = 100
NEARLY_CONSTANT_SHARE = 0.95
CHAINS_NAMED = 5


@dataclass(frozen=True)
class Diagnostics:
    """The checks on a run. What could not be measured is NaN.

    Attributes:
        rhat: rank R-hat, by quantity.
        nested_rhat: R-hat between the kinds of start, by quantity.
        ess: bulk effective sample size, by quantity.
        nearly_constant: the quantities that vary too rarely for R-hat or ESS to mean anything.
        agreement: how the chains' partitions compare.
        converged: whether every check could be made, and passed.
        verdict: what was found, and what to try next.
    """

    rhat: dict[str, float]
    nested_rhat: dict[str, float]
    ess: dict[str, float]
    nearly_constant: tuple[str, ...]
    agreement: Agreement
    converged: bool
    verdict: str

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values: NaN and infinity become None."""
        return _strict(asdict(self))


def diagnose(traces: Mapping[str, Tensor], labels: Tensor, start_groups: Tensor) -> Diagnostics:
    """Check the chains against each other.

    Args:
        traces: (chain, draw) values of quantities that do not depend on slot numbers.
        labels: (chain, draw, n), which may have fewer draws than the traces.
        start_groups: (chain,) integers, equal for chains with the same kind of start.
    """
    values = {name: as_trace(trace, f"the trace of {name}") for name, trace in traces.items()}
    agreement = compare_chains(labels, start_groups)
    n_chains = len(labels)
    for name, trace in values.items():
        if len(trace) != n_chains:
            raise InputError(f"{name} has {len(trace)} chains but the labels have {n_chains}")

    rhat = {name: rank_rhat(trace) for name, trace in traces.items()}
    nested = {name: nested_rhat(trace, start_groups) for name, trace in traces.items()}
    ess = {name: effective_sample_size(trace) for name, trace in traces.items()}
    nearly_constant = tuple(name for name, trace in values.items() if is_nearly_constant(trace))
    judged = [name for name in traces if name not in nearly_constant]

    n_draws = min([labels.shape[1], *(trace.shape[1] for trace in values.values())])
    mixing = list(_mixing_problems(judged, rhat, nested, ess)) if n_draws >= MIN_DRAWS else []
    problems = [
        *_non_finite_problems(values),
        *_size_problems(n_chains, n_draws),
        *_partition_problems(agreement, mixes_well=not mixing and n_draws >= MIN_DRAWS),
        *mixing,
    ]
    verdict = " ".join(problems) or (
        f"No sign of trouble: the {n_chains} chains visit the same partitions, and their two "
        f"halves give matching point estimates (adjusted Rand index {agreement.halves_ari:.2f})."
    )
    return Diagnostics(rhat, nested, ess, nearly_constant, agreement, not problems, verdict)


def is_nearly_constant(trace: np.ndarray) -> bool:
    """Whether a (chain, draw) trace nearly always has one value, and mostly so in every chain.

    R-hat then measures only which chain happened to make the longest excursion.
    """
    if trace.size == 0 or not np.isfinite(trace).all():
        return False
    usual = trace == np.median(trace)
    return bool(usual.mean() >= NEARLY_CONSTANT_SHARE and usual.mean(axis=1).min() > 0.5)


def _non_finite_problems(traces: Mapping[str, np.ndarray]) -> Iterator[str]:
    for name, trace in traces.items():
        if chains := np.flatnonzero(~np.isfinite(trace).all(axis=1)).tolist():
            yield (
                f"The trace of {name} is not finite in {_name_chains(chains)}, so the run cannot "
                "be trusted. Look for extreme values in the data or the priors."
            )


def _size_problems(n_chains: int, n_draws: int) -> Iterator[str]:
    if n_chains == 1:
        yield "With one chain, agreement cannot be judged. Run four or more chains."
    if n_draws < MIN_DRAWS:
        yield f"There are too few draws to judge: each chain needs {MIN_DRAWS}. Take more draws."


def _partition_problems(agreement: Agreement, mixes_well: bool) -> Iterator[str]:
    halves = (
        "two halves of the chains give different point estimates "
        f"(adjusted Rand index {agreement.halves_ari:.2f})"
    )
    halves_differ = agreement.halves_ari < MIN_HALVES_ARI
    if agreement.stray_chains:
        yield (
            f"The chains disagree: the partitions in {_name_chains(agreement.stray_chains)} stay "
            f"apart from the rest{', and ' + halves if halves_differ else ''}. Try more warm-up. "
            "If that does not help, the chains are stuck in separate modes: trust only the "
            "clusters that they share, or try another model."
        )
    elif halves_differ and mixes_well:
        yield (
            f"The chains disagree on the best partition: {halves}. No chain looks stuck, so "
            "several partitions may fit about equally well. Try more draws, and read the "
            "similarity matrix rather than the labels alone."
        )
    elif halves_differ:
        yield (
            f"The chains disagree: {halves}. They have not explored the partitions enough. "
            "Try more warm-up and more draws."
        )


def _mixing_problems(
    names: Sequence[str], rhat: dict[str, float], nested: dict[str, float], ess: dict[str, float]
) -> Iterator[str]:
    """Report only the gravest problem, since each one brings the later ones with it."""

    def listed(names: Sequence[str], label: str, values: dict[str, float], digits: int) -> str:
        return ", ".join(f"{name} ({label} {values[name]:.{digits}f})" for name in names)

    if remembering := [name for name in names if nested[name] > MAX_RHAT]:
        yield (
            "The kind of start still shows in "
            f"{listed(remembering, 'nested R-hat', nested, 3)}. Try more warm-up."
        )
    elif unsettled := [name for name in names if rhat[name] > MAX_RHAT]:
        yield (
            f"The chains have not settled on one distribution of "
            f"{listed(unsettled, 'R-hat', rhat, 3)}. Try more warm-up and more draws."
        )
    elif scarce := [name for name in names if ess[name] < MIN_ESS]:
        yield (
            f"There are fewer than {MIN_ESS} effective draws of "
            f"{listed(scarce, 'about', ess, 0)}. Take more draws."
        )


def _name_chains(chains: Sequence[int]) -> str:
    named = ", ".join(map(str, chains[:CHAINS_NAMED]))
    rest = f" and {len(chains) - CHAINS_NAMED} more" if len(chains) > CHAINS_NAMED else ""
    return f"chain{'s' if len(chains) > 1 else ''} {named}{rest}"


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
