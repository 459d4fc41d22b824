"""The driver: the snap, and the policies that move the points. It knows measures only by their messages."""

from raybary.optimal_transport.solver.driver import rounds, solution, start, with_new_points
from raybary.optimal_transport.solver.settling import last_batch
from raybary.optimal_transport.solver.state import Problem, Solution, State
