"""The `octmesh` command's entry, also as `python -m octmesh`. It answers a Ctrl-C that comes before `cli` can."""

import sys


def main() -> None:
    try:
        from octmesh import cli

        cli.main()
    except KeyboardInterrupt:
        if "--json" in sys.argv:
            sys.stdout.write('{"error": "interrupted", "files": [], "warnings": []}\n')
        sys.stderr.write("error: interrupted\n")
        sys.exit(130)


if __name__ == "__main__":
    main()
