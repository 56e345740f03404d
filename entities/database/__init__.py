"""All that differs between SQLite and PostgreSQL. Nothing else knows which one it runs on."""

from django.db import connection

from entities.database.base import Database


def _choose() -> Database:
    if connection.vendor == "sqlite":
        from entities.database.sqlite import Sqlite

        return Sqlite()
    from entities.database.postgres import Postgres

    return Postgres()


db = _choose()
