import sys

from cesjax.cli import main

sys.exit(main())
