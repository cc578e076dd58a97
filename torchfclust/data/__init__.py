"""Containers for curves, and their checks."""

from torchfclust.data.convert import Data, as_curves, as_data
from torchfclust.data.curves import Curves
from torchfclust.data.fields import list_some
from torchfclust.data.profiles import Profiles
from torchfclust.data.stacking import stack
