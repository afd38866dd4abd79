"""`python -m octmesh` is the `octmesh` command."""

from octmesh.cli import main

main()
