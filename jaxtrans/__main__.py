import sys

from jaxtrans._front.cli import main

sys.exit(main())
