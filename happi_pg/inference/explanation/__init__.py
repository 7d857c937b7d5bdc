"""Why an answer holds, and which facts matter to it."""
