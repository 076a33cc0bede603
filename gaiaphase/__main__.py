"""`python -m gaiaphase`."""

from gaiaphase.cli.app import main

if __name__ == "__main__":
    main()
