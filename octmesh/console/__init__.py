"""What the `octmesh` command is made of. With `cli`, this is the only code that prints or exits."""
