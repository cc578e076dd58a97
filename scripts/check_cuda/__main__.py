import sys

from scripts.check_cuda.command import main

if __name__ == "__main__":
    sys.exit(main())
