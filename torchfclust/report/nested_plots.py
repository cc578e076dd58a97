from torchfclust.posterior import NestedPosterior
from torchfclust.report.style import Drawers


def drawers(posterior: NestedPosterior) -> Drawers:
    return {}
