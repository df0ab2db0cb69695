"""`python -m jaxgabp`."""

import sys

from jaxgabp._cli.main import main

sys.exit(main())
