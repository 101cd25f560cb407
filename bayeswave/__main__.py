"""``python -m bayeswave``."""

from bayeswave.cli import main

if __name__ == "__main__":
    main()
