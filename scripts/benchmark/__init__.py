"""Speed, mixing and memory beside other samplers: python -m scripts.benchmark.

`real` and `tensor` fit real curves. On planted ones, `contenders` lists who takes part, `cases` the
data, and `measure` how they are timed.
"""

import resource
import sys


def peak_gigabytes() -> float:
    """Of this process so far, libraries and data included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
