"""`python -m m2msched`."""

from m2msched.cli.main import main

if __name__ == "__main__":
    main()
