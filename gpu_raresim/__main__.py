"""`python -m gpu_raresim` is the `raresim` command."""

from gpu_raresim._cli import main

if __name__ == "__main__":
    main()
