"""The names of the inference methods, apart from their code so that the command line can list them and start fast."""

METHOD_NAMES = ("auto", "flat", "compile", "paper", "worlds", "sample")
