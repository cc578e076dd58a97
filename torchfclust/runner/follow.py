"""The program of a rank that `workers` started. It gets its run on standard input."""

import pickle
import sys
import warnings

from torchfclust.errors import Notice
from torchfclust.runner.distributed.ranks import RankLostError
from torchfclust.runner.loop import sample
from torchfclust.runner.workers import READY, joined


def main() -> None:
    warnings.simplefilter("ignore", Notice)  # rank 0 gives them
    place, chains = pickle.load(sys.stdin.buffer)
    sys.stdout.buffer.write(READY)
    sys.stdout.flush()
    with joined(place) as ranks:
        try:
            sample(chains, None, None, progress=False, ranks=ranks)
        except RankLostError:
            return
        except (KeyboardInterrupt, SystemExit):
            pass  # rank 0 had the signal, and says so
        except Exception as error:
            if not ranks.are_in_step_after(error):
                raise
        # Hanging up now could cut off the last message. Rank 0 ends this process.
        sys.stdin.buffer.read()


if __name__ == "__main__":
    main()
