"""The only code that knows AequilibraE's internals."""
