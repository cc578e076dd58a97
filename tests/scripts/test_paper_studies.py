import torch

import torchfclust as tfc
from scripts.studies.paper import doppler
from scripts.studies.paper.scoring import misclassified


def test_an_extra_cluster_counts_as_misclassified():
    assert misclassified(torch.tensor([0, 0, 1, 1]), torch.tensor([2, 2, 0, 1])) == 25


def test_the_hardest_cell_of_table_1():
    curves, classes = doppler.simulated(0.1, 0.3, seed=0)
    [labels] = tfc.fit_many([curves], doppler.MODEL, **doppler.RUN).labels.values()
    assert misclassified(classes, labels) < 2
