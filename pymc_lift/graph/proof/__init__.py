"""The proof of convexity: one pass of the rules over a graph, and what follows for its sets."""
