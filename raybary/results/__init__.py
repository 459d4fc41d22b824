"""What the public functions return."""

from raybary.results.barycenter import Barycenter
from raybary.results.base import Origin, write_file
from raybary.results.posterior import Posterior
from raybary.results.stored import from_stored
from raybary.results.transport import Transport
