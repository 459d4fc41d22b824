"""The driver: start, split, snap, stopping and growth. It knows owners only by their protocol."""

from raybary.solver.driver import solve, start
from raybary.solver.growth import with_new_points
from raybary.solver.settling import last_batch
from raybary.solver.state import Problem, Solution, State

__all__ = ["Problem", "Solution", "State", "last_batch", "solve", "start", "with_new_points"]
