"""`python -m qtomo_jax` is the `qtomo` command."""

from qtomo_jax.cli import main

if __name__ == "__main__":
    main()
