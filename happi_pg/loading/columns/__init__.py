"""Which column is the subject, the predicate, the object and the score."""
