"""Problems and axes go in; a record of each run comes out, and from those the table."""
