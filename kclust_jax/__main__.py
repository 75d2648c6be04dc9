"""`python -m kclust_jax` is `kclust`."""

from kclust_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
