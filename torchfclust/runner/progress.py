"""A run's progress bar, on standard error."""

from tqdm.auto import tqdm

from torchfclust.runner.chains import Chains


class Progress:
    def __init__(self, chains: Chains) -> None:
        self._chains = chains
        self._bar = tqdm(total=chains.last_sweep, initial=chains.sweep, unit="sweep")

    def show(self, clusters: float) -> None:
        self._bar.set_description("sampling" if self._chains.draws else "warm-up", refresh=False)
        self._bar.set_postfix_str(f"{clusters:.1f} clusters", refresh=False)
        self._bar.update(self._chains.sweep - self._bar.n)

    def close(self) -> None:
        self._bar.close()
