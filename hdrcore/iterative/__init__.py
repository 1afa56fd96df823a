"""The iterative methods: ART, SART, CGLS, the Bayesian method and hull deformation, for few or saturated views."""
