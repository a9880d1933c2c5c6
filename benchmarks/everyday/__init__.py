"""Fifteen everyday jobs, each beside the specialised tool that people use for it."""
