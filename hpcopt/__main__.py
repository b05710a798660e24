import sys

from hpcopt.cli.main import main

sys.exit(main())
