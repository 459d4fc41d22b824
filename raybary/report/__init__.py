"""Pages and pictures of results. These functions do no IO, and the same input gives the same bytes."""

from raybary.report.barycenter import barycenter_page
from raybary.report.pictures import density_picture, picture
from raybary.report.posterior import posterior_page
