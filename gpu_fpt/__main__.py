import sys

from gpu_fpt._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
