import sys

from multi_impt.cli import main

sys.exit(main())
