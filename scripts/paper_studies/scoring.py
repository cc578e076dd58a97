"""How a partition is scored against known classes, and how tables are printed."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.cluster import contingency_matrix
from torch import Tensor


def misclassified(classes: Tensor, labels: Tensor) -> float:
    """The percentage of curves left out by the best one-to-one matching of clusters to classes."""
    table = contingency_matrix(classes, labels)
    return 100 * (1 - table[linear_sum_assignment(table, maximize=True)].sum() / len(classes))


def mean_scores(classes: Tensor, partitions: Iterable[Tensor]) -> tuple[float, float]:
    """The mean number of clusters, and the mean percentage misclassified."""
    scores = [(int(labels.max()) + 1, misclassified(classes, labels)) for labels in partitions]
    return tuple(np.mean(scores, axis=0))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: object) -> None:
    print_row(*cells)
    print_row(*["---"] * len(cells))
