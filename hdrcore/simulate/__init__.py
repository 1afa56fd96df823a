"""A simulator with exact line integrals, a polychromatic tube, and a detector with noise and limits."""

from hdrcore.physics.spectra import Tube
from hdrcore.simulate.detector import Detector
from hdrcore.simulate.meshes import MeshPhantom
from hdrcore.simulate.parts import casting, chiral
from hdrcore.simulate.scanner import Scanner
from hdrcore.simulate.solids import Box, Cylinder, Ellipsoid, Phantom

__all__ = ["Box", "Cylinder", "Detector", "Ellipsoid", "MeshPhantom", "Phantom", "Scanner", "Tube", "casting", "chiral"]
