"""`Index` and `find`: arguments are checked, and handed down."""
