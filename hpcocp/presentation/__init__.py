"""Problems and results in words, tables and pictures."""
