"""Pages and pictures of results. These functions do no IO, and the same input gives the same bytes."""

from raybary.interface.report.barycenter import barycenter_page
from raybary.interface.report.pictures import density_picture, picture
from raybary.interface.report.posterior import posterior_page
