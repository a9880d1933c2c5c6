"""The default method for f + g: DBB and Newton steps on a working set."""
