"""`python -m jaxclust` is the `jaxclust` command."""

import sys

from jaxclust.cli import main

sys.exit(main())
