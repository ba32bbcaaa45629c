"""From a study's series to a case: its name, its roles, its stations and their join."""
