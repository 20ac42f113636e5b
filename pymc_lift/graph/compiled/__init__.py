"""From PyTensor expressions to oracles in machine code."""
