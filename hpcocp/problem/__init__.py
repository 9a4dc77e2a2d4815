"""The immutable statement of a problem, and the checks that it is well posed."""
