"""`python -m tricobbler`."""

from tricobbler._cli import main

if __name__ == "__main__":
    main()
