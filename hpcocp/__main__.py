import sys

from hpcocp.cli import main

sys.exit(main())
