"""The files of the Kwiat group's Quantum-Tomography library and of its website."""
