"""Designing a rig: where its probes should stand, and what error to expect of it."""

from jaxfusion.planning.planner import plan
from jaxfusion.planning.result import Plan

__all__ = ["Plan", "plan"]
