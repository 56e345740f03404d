"""Admin pages for searching and correcting entities, their classes and their relations."""

from entities.admin import classes, entities, relations

__all__ = ["classes", "entities", "relations"]
