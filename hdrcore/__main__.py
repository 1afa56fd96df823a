"""`python -m hdrcore` is `hdrcore`."""

from hdrcore.commands import main

if __name__ == "__main__":
    main()
