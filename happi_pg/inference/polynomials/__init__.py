"""The paper: the semiring of flat polynomials, its text, its stored form and its upkeep."""
