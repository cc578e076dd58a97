"""`python -m torchfclust`."""

from torchfclust.cli import main

raise SystemExit(main())
