import sys

from bayes_jmcm.cli import main

sys.exit(main())
