"""Each module has `measure(quick)`, which yields rows."""
