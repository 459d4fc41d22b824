"""The driver: the snap, and the policies that move the points. It knows measures only by their messages."""

from raybary.solver.driver import rounds, solution, start
from raybary.solver.growth import with_new_points
from raybary.solver.settling import last_batch
from raybary.solver.state import Problem, Solution, State
