from jaxfusion.methods.base import caveats_of as caveats_of
from jaxfusion.methods.caveats import warn_of as warn_of
