"""The same as `larzeh train`."""

import sys

from larzeh.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
