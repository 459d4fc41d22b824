"""What the public functions return."""

from raybary.interface.results.barycenter import Barycenter
from raybary.interface.results.base import Origin, write_file
from raybary.interface.results.posterior import Posterior
from raybary.interface.results.stored import from_stored
from raybary.interface.results.transport import Transport
