"""Every name that `--only` takes. To add a benchmark, write its function and list it here."""

import pkgutil
from argparse import Namespace
from typing import NamedTuple

# What a full run measures. Each is a section of docs/speed.md.
SECTIONS = {
    "real": "default fits of real curves: time, convergence and effective samples",
    "tensor": "effective samples in one scan of the tensor engine, on real curves",
    "overlapping": "effective samples a second beside other samplers, on overlapping clusters",
    "large": "speed beside other samplers, on 100,000 curves",
    "small": "speed beside other samplers, on 200 curves",
    "models": "the speed of every model's scan",
}


class Benchmark(NamedTuple):
    """One that runs only when it is named, and prints its figures.

    Attributes:
        function: "module:name" within this package. It takes the command's options.
        flags: those that it reads, besides --quick and --data. Without "device" it uses the CPU.
    """

    summary: str
    function: str
    flags: tuple[str, ...] = ()

    def __call__(self, options: Namespace) -> None:
        """Its module is imported only now, so that no other's libraries count in its memory."""
        pkgutil.resolve_name(f"scripts.benchmark.{self.function}")(options)


ON_REQUEST = {
    "accuracy": Benchmark(
        "the defaults' ARI on labelled real curves, beside three usual methods",
        "real.accuracy:run",
        ("device", "sets"),
    ),
    "thinning": Benchmark(
        "the models' ARI on real curves that are thinned to a few points of their own",
        "real.thinning:run",
        ("device", "sets"),
    ),
    "local": Benchmark(
        "LocalFeatureMixture beside its paper's urn, on the EEG curves",
        "models.local:run",
        ("seconds",),
    ),
    "nested": Benchmark("NestedMixture's sweep beside a step of its paper's", "models.nested:run"),
    "spatial": Benchmark(
        "SpatialPartition's sweep beside a step of its paper's", "models.spatial:run"
    ),
    "graph": Benchmark("how GraphPartition's sweep grows with the vertices", "models.graph:run"),
    "counts": Benchmark("the operations and bytes in every model's sweep", "models.counts:run"),
    "many": Benchmark(
        "fit_many beside a loop over fit, on simulated genes", "size.many:run", ("genes", "draws")
    ),
    "reading": Benchmark("read_curves beside pandas.read_csv", "size.reading:run", ("curves",)),
    "memory": Benchmark(
        "the memory that runs are estimated to need, beside what they take",
        "size.memory:run",
        ("cases",),
    ),
    "million": Benchmark(
        "a default fit of a million curves, which must find their classes",
        "size.scale:million",
        ("full",),
    ),
    "million-memory": Benchmark(
        "the peak memory of fitting, loading and resuming a million curves",
        "size.scale:million_memory",
        ("cases", "full"),
    ),
    "tenfold": Benchmark(
        "the time for ten times the curves, the points or the chains",
        "size.scale:tenfold",
        ("cases", "curves", "full"),
    ),
}
