"""Users' tables: their dtypes, their rows and their problems."""
