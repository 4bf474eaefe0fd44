"""A model that adds pressure and gradients to another's estimate, with their error bars."""

from jaxfusion.methods.derived.building import (
    derivation_for,
    derived,
    derived_power_of_speed,
    masks_with_derived,
)

__all__ = ["derivation_for", "derived", "derived_power_of_speed", "masks_with_derived"]
