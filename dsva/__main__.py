"""The command as a process of its own."""

import gc

# Imports make a million objects and no garbage. Looking for it takes a quarter of a short run.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def program() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from dsva.cli.app import main

    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    program()
