"""The nested Dirichlet process mixture of Rodríguez, Dunson and Gelfand, and common atoms."""

from torchfclust.models.nested.model import NestedMixture
from torchfclust.models.nested.posterior import NestedPosterior
