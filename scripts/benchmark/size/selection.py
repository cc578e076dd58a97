"""Which of a benchmark's cases `--cases` picks."""

import re
from argparse import Namespace
from collections.abc import Collection


def matching(options: Namespace, names: Collection[str], default: str = "") -> list[str]:
    """Without the flag, those that match `default`, or for a quick run the first of them."""
    pattern = default if options.cases is None else options.cases
    found = [name for name in names if re.search(pattern, name)]
    if not found:
        raise SystemExit(f"no case matches {pattern!r}: there are {'; '.join(names)}")
    return found[:1] if options.quick and options.cases is None else found
