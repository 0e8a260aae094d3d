import sys

from hmjax.cli import main

sys.exit(main())
