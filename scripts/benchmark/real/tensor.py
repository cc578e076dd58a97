"""How well one scan of the tensor engine mixes on real curves, beside one of the release."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

from scripts.benchmark import targets
from scripts.benchmark.page import Section, shown, shown_table
from scripts.benchmark.real.versions import OURS, Study, Version

_MODEL = "SubspaceMixture"
# A warm-up of under 100 sweeps is never tuned, so a sweep is one untempered scan with its
# split-merge moves.
_LENGTHS = {"chains": 16, "warmup": 50, "draws": 1500}
_QUICK_LENGTHS = {"chains": 2, "warmup": 2, "draws": 10}
_HEADER = "Set", "Version", "Mean clusters", "Worst R-hat", "Least ESS", "In 1,000 chain-scans"


def section(study: Study) -> Section:
    lengths = _QUICK_LENGTHS if study.is_quick else _LENGTHS
    chains, draws, gains = lengths["chains"], lengths["draws"], dict.fromkeys(study.sets)
    heading = shown([f"### A scan of the tensor engine: {chains} chains, {draws:,} draws"])
    with ExitStack() as stack:
        # Nothing is timed, so the two work at once.
        ours, release = (
            checkout and stack.enter_context(closing(Version(checkout, max(1, study.threads // 2))))
            for checkout in (OURS, study.release)
        )

        def rows() -> Iterator[list[object]]:
            for name, path in study.sets.items():
                # Both start where a usual warm-up ends, which their own is too short to reach.
                warming = lengths if study.is_quick else {"chains": chains, "draws": 1}
                start = ours.fit(path, _MODEL, device=study.device, **warming).last_labels
                settings = lengths | {"init": start, "device": study.device, "seed": 1}
                ours.begin(path, _MODEL, engine="tensor", **settings)
                old = release and release.fit(path, _MODEL, **settings)
                new = ours.result()
                if (new.scans, len(new.ladder)) != (1, 1):
                    raise RuntimeError("warm-up tuned the sweep, so it is not one untempered scan")
                gains[name] = old and new.effective / old.effective
                for version, fit in {"ours": new, "release": old}.items():
                    if fit:
                        mixing = fit.effective, 1000 * fit.effective / (chains * draws)
                        yield [name, version, fit.clusters, f"{fit.rhat:.2f}", *mixing]

        each_set = shown_table(_HEADER, rows())
    verdicts = [
        targets.at_least(f"Effective samples a scan on {name}, over the release's", gain, 2)
        for name, gain in gains.items()
    ]
    return Section([*heading, each_set], verdicts)
