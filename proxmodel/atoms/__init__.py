"""The atoms: one file for each, or for each small family. `proxmodel/__init__.py` exports them."""
