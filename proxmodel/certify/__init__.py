"""The judge. It alone names a status, from the composite form and a candidate."""
