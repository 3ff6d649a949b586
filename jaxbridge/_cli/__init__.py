"""The `jaxbridge` command."""
