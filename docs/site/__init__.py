"""Builds the site and the course's notebooks from the Markdown. docs/manual.md describes it."""
