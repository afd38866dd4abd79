"""The `octmesh` command's entry, also as `python -m octmesh`. It answers a Ctrl-C that comes before `cli` can."""

import gc
import sys

# Nearly all that a command makes is modules, which are never garbage.
_OBJECTS_A_COLLECTION = 200_000


def main() -> None:
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        from octmesh import cli

        cli.main()
    except KeyboardInterrupt:
        if "--json" in sys.argv:
            sys.stdout.write('{"error": "interrupted", "files": [], "warnings": []}\n')
        sys.stderr.write("error: interrupted\n")
        sys.exit(130)
    finally:
        gc.freeze()  # Or the exit would spend longer on them than a small build takes.


if __name__ == "__main__":
    main()
