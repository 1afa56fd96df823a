"""Geometric calibration from a scan of balls.

`survey` runs the steps: `shadows` finds the balls roughly in each view, `tracks` links them from view to view,
`centres` measures each exactly, and `bundle` fits the scanner to those centres.
"""
