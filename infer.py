"""The same as `larzeh pick`."""

import sys

from larzeh.cli import main

if __name__ == "__main__":
    main(["pick", *sys.argv[1:]])
