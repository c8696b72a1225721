"""The data of Qiskit Experiments, live or saved. Qiskit itself is never imported."""
