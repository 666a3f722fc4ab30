"""What all layers share and no array library owns: nodes, checks of arguments, and formulas on vectors."""
