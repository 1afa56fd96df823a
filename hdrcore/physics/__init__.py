"""One model of the X-rays, for the simulator and the corrections alike: materials, spectra, the detector."""
