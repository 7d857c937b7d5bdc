"""SPARQL text to algebra, in two steps.

1. `query_parser.parse` reads the text into a `syntax_tree`, by recursive descent. It hands parts of the grammar to
   `expression_parser`, `triple_parser`, `path_parser` and `term_parser`, and all of them read from one `tokenizer`.
2. `translate.translate` turns that tree into algebra, as section 18.2 of the SPARQL 1.1 specification does.

A parser's method is named after the production of section 19.8 that it reads, and its docstring gives the rule.
A method that may return None does so, having read nothing, if its production does not start at the next token.

Live views store their query's text, so whatever a release has accepted must keep its meaning. That includes a few
spellings that the specification does not allow, which are noted where they are read.
"""
