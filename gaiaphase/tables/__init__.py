"""One reader and one writer, for every table that a user gives or gets."""
