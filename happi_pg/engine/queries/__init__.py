"""Has queries compiled, and tells the compilers what they need to know of the database."""
