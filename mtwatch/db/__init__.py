"""Private. The schema, its migrations, and queries. The only user of SQLAlchemy."""
