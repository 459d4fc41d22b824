"""The paper's method: an ascent balances each measure's cells, and the solver snaps the points to their moments."""
