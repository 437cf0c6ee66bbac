"""The `liuwu` command."""
