"""What a record shows before any method is fitted: moments, POD, noise, advection and aliasing."""
