"""How a partition is scored against known classes."""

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
