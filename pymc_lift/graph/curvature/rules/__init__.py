"""Rules that give an operation's result as a form or a condition, from those of its operands.

A rule takes the node and its operands, each a `Form`, a `Condition` or a constant. It
returns None when it does not apply.
"""
